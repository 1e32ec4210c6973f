"""Spectra in the data's units: the GP's, passed back through the likelihood and the stages.

Each step is linearised. A warping gives a gain that follows the local level, and a response to
another channel gives a transfer function. Steps and covariates belong to the mean, and add nothing.
"""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from .._base.errors import warn
from .._base.types import Array
from .._inference.likelihoods import observe
from .._inference.predictive import is_gaussian
from .._native.bank import adjoint
from .._pipeline.context import Context, ModelView
from .._stages import Effects
from .._stages.effects.drivers import Feature
from .estimate import Estimate, SpectralEstimator
from .grid import Grid

# A warping's gain is averaged under a Gaussian whose sd is this share of the readings.
_GAIN_SMOOTHING = 0.05
_GAIN_BINS = 200
# A likelihood that is not Gaussian is linearised on so many draws.
_LIKELIHOOD_DRAWS = 4000


def observed_estimates(model: ModelView, groups: list[list[int]], grid: Grid) -> list[Estimate]:
    """Return the estimate for each group of channels, in the data's units."""
    context = Context.of(model)
    responses = {j: _responses(context, j, grid) for channels in groups for j in channels}
    _warn_of_means(context, list(responses))
    extended = [
        list(dict.fromkeys([*channels, *(i for j in channels for i in responses[j])]))
        for channels in groups
    ]
    results = []
    for wanted, channels, estimate in zip(
        groups, extended, SpectralEstimator(model, grid).estimates(extended), strict=True
    ):
        spectrum = _through_likelihood(model, channels, grid, estimate.spectrum)
        gains = np.column_stack([_gain(context, j, grid.times) for j in channels])
        if any(responses[j] for j in wanted):
            # A driver acts with its values in the data's units, and never responds itself.
            transfer = np.tile(np.eye(len(channels), dtype=complex), (*spectrum.shape[:2], 1, 1))
            for row, j in enumerate(wanted):
                for i, response in responses[j].items():
                    column = channels.index(i)
                    transfer[:, :, row, column] = np.outer(gains[:, column], response)
            spectrum = transfer @ spectrum @ adjoint(transfer)
        spectrum = spectrum * (gains[:, None, :, None] * gains[:, None, None, :])
        count, variance = len(wanted), estimate.log_power_variance
        if len(channels) > count:  # A response passes its driver's uncertainty on.
            variance = np.maximum(variance, variance[..., count:].max(-1, keepdims=True))
        spectrum, variance = spectrum[..., :count, :count], variance[..., :count]
        results.append(estimate._replace(spectrum=spectrum, log_power_variance=variance))
    return results


def _warn_of_means(context: Context, channels: list[int]) -> None:
    """Warn of channels in which some variation counts as the mean, and so has no power."""
    stage = context.pipeline.get(Effects)
    effects = {j: stage.effects[j] for j in channels if j in stage.effects} if stage else {}
    names = [
        repr(context.labels[j])
        for j, effect in effects.items()
        if len(effect.steps) or set(effect.names) - set(context.labels)
    ]
    if names:
        warn(
            f"the spectra of {', '.join(names)} leave out steps and responses to covariates, which "
            "count as the mean. components() lists them"
        )


def _gain(context: Context, j: int, times: Array) -> Array:
    """Return what one unit of the GP's values is in channel j's, around each time."""
    transformer = context.transformer(j)
    x, y = context.accepted_dataset()[j].get_train_data()
    if not transformer.transformers or not len(y):
        return np.ones(len(times))
    order = np.argsort(x[:, 0], kind="stable")
    x, values = x[order], transformer.forward(context.unwrapped(j, y, x), x)[order]
    step = 1e-3 * (values.std() or 1.0)
    above, below = (transformer.backward(values + shift, x) for shift in (step, -step))
    slopes = np.nan_to_num((above - below) / (2 * step))
    bins = np.array_split(
        np.column_stack([context.times(j, x), slopes**2]), min(_GAIN_BINS, len(y))
    )
    bin_times, squares = np.transpose([each.mean(0) for each in bins])
    smoothed = gaussian_filter1d(squares, _GAIN_SMOOTHING * len(bins))
    return np.asarray(np.sign(slopes.sum()) * np.sqrt(np.interp(times, bin_times, smoothed)))


def _responses(context: Context, j: int, grid: Grid) -> dict[int, Array]:
    """Return the transfer function to channel j from each channel that it responds to."""
    stage = context.pipeline.get(Effects)
    if stage is None or j not in stage.effects:
        return {}
    effect, drivers = stage.effects[j], stage.drivers(j, context)
    responses: dict[int, Array] = {}
    for feature, weight in zip(effect.features, effect.weights[:, 0], strict=True):
        if feature.driver in context.labels:
            driver, i = drivers[feature.driver], context.labels.index(feature.driver)
            slope = np.polyfit(driver.values, feature.of(driver.values), 1)[0]
            response = weight * slope * _transfer(feature, driver.step, grid.frequencies)
            responses[i] = responses.get(i, 0.0) + response
    return responses


def _transfer(feature: Feature, step: float, frequencies: Array) -> Array:
    """Return the frequency response of `Feature.filtered` to a driver with this step."""
    one_step_later = np.exp(-2j * np.pi * frequencies * step)
    if feature.span:
        count = max(round(abs(feature.span) / step), 1)
        shifts = np.sign(feature.span) * np.arange(count)
        return np.asarray(np.mean(one_step_later[:, None] ** -shifts, axis=1))
    kept = np.exp(-step / feature.decay) if feature.decay else 0.0
    fading = (1 - kept) / (1 - kept * one_step_later)
    return np.asarray(fading * np.exp(-2j * np.pi * frequencies * feature.delay))


@torch.no_grad()
def _through_likelihood(
    model: ModelView, channels: list[int], grid: Grid, spectrum: Array
) -> Array:
    """Return the spectrum of the observations, as a multiple of the latent values plus noise."""
    solver = model.gpr
    if is_gaussian(solver):
        return spectrum
    spectrum = spectrum.copy()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for place, j in enumerate(channels):
            X = solver.X.new_tensor(np.column_stack([np.full(len(grid.times), j), grid.times]))
            mean = 0.0 if solver.mean is None else solver.mean(X).reshape(-1, 1)
            latent = (
                solver.kernel.K_diag(X).sqrt()[:, None] * X.new_empty(_LIKELIHOOD_DRAWS).normal_()
            )
            y = observe(solver.likelihood, X, mean + latent).cpu().numpy()
            f, y = latent.cpu().numpy(), y - y.mean(1, keepdims=True)
            gain = (f * y).sum(1) / (np.square(f).sum(1) + 1e-300)
            noise = 2 * grid.samplings[j].step * np.square(y - gain[:, None] * f).mean(1)
            spectrum[:, :, place] *= gain[:, None, None]
            spectrum[:, :, :, place] *= gain[:, None, None]
            spectrum[:, :, place, place] += noise[:, None]
    return spectrum
