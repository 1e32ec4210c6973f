"""Inference with Gaussian noise as a sum over blocks: exact, or by Vecchia's approximation."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from mogptk import gpr
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._base.errors import require_memory
from .._base.terms import Terms
from .._base.types import Array, Values
from .._kernels import evaluate, reference
from .._kernels.mixtures import IndependentKernel, bank_of, has_terms
from .._kernels.parameter import Parameter
from .._native.blocks import Block
from .._parallel.workers import dask_client
from . import fitted_state
from .base import BaseSolver, Parts, same_but_for_rounding, unfactorable
from .calibration import distances_to_data, variance_factors
from .grid import GridPosterior
from .likelihoods import Level, noise_gain
from .neighbours import alignment, time_blocks
from .posteriors import DensePosterior, Evidence, LocalPosterior, correlate, require_joint_memory
from .shared_loss import Observed, Setting, SharedLoss

# Factors kept between predictions may hold this many entries in all; one is always kept.
_MAX_CACHED_ENTRIES = 2**27
_LOADED = -1  # the key of our hook among torch's, which count from zero


Posterior = DensePosterior | LocalPosterior | GridPosterior


class Average(NamedTuple):
    """Fits whose predictions are averaged, and the factor that widens their variance."""

    fits: list[Setting]
    weights: Array
    inflation: float
    widening: Array | None = None  # Format 3 kept the calibration here.


class _NativeLoss(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, loss: SharedLoss, gradient: bool, noise: Tensor, mean: Tensor, *fields: Tensor
    ) -> Tensor:
        setting = Setting(
            Terms(*fields).numpy(), noise.detach().numpy(), mean.detach().numpy(), gradient
        )
        context.loss, context.channel, context.setting = loss(setting), loss.data.channel, setting
        return noise.new_tensor(context.loss.value)

    @staticmethod
    @once_differentiable
    def backward(context: Any, d_value: Tensor) -> tuple[Tensor | None, ...]:
        loss, factor = context.loss, float(d_value)
        by_channel = partial(np.bincount, context.channel, minlength=len(context.setting.noise))
        d_mean = (
            by_channel(loss.d_residual)
            if context.setting.mean.ndim == 1
            else loss.d_residual[:, None]
        )
        noise_gradient = torch.from_numpy(factor * by_channel(loss.d_noise))
        mean_gradient = torch.from_numpy(-factor * d_mean)
        term_gradients = evaluate.term_gradients(loss.d_terms, factor)
        return None, None, noise_gradient, mean_gradient, *term_gradients


def _adopt_loaded(
    average: Average | None, calibration: Array | None, solver: "Exact", _: object
) -> None:
    solver._cache.clear()
    solver.average, solver.calibration = average, calibration


class Exact(BaseSolver, gpr.Exact):
    """Exact inference. Set `tuned` to False for the plain torch reference."""

    tuned = True
    backend: str | None = None
    adapted: Array = np.zeros((0, 5))  # the signature of the pipeline that gave it its points
    _calibration: tuple[list[object], Array] | None = None

    def __init__(self, parts: Parts) -> None:
        self._setup(parts)
        self.data_variance = self.known_variance if self.known_variance.any() else None
        self._average: tuple[list[object], Average] | None = None

    def observe(self, X: Array, y: Array, known_variance: Array) -> None:
        """Take other training points, and keep all else."""
        average, calibration = self.average, self.calibration
        self.X, self.y = self._check_input(X, y)
        self.known_variance = self.y.new_tensor(known_variance)
        self.data_variance = self.known_variance if known_variance.any() else None
        self._cache.clear()
        self.average, self.calibration = average, calibration

    @contextmanager
    def changing_every_fit(self, change: Callable[[Setting], Setting]) -> Iterator[None]:
        """Keep the calibration and the average through a change that each averaged fit gets too."""
        average, calibration = self.average, self.calibration
        yield
        self._cache.clear()
        self.average = average and average._replace(fits=list(map(change, average.fits)))
        self.calibration = calibration

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if len(self.adapted) or self.average is not None or self.calibration is not None:
            fits, weights, inflation, _ = self.average or Average([], np.zeros(0), 1.0)
            entries = fitted_state.as_entries(
                self.adapted, fits, weights, inflation, self.calibration
            )
            destination.update({prefix + name: value for name, value in entries.items()})

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """torch calls this also where the solver is a part of the user's own module."""
        fitted_prefix = prefix + fitted_state.PREFIX
        fitted = {
            name.removeprefix(fitted_prefix): state.pop(name).numpy(force=True).copy()
            for name in list(state)
            if name.startswith(fitted_prefix)
        }
        fitted_state.require_same_pipeline(fitted.get("adapted", Exact.adapted), self.adapted)
        super()._load_from_state_dict(state, prefix, *rest)
        fits, average = fitted_state.averaged_fits(fitted) if fitted else [], None
        if fits:
            average = Average(fits, fitted["weights"], float(fitted["inflation"]))
        # Both belong to the kernel's values, which torch loads after this.
        adopt = partial(_adopt_loaded, average, fitted.get("widening"))
        self._load_state_dict_post_hooks[_LOADED] = adopt

    def __getstate__(self) -> dict[str, object]:
        hooks = OrderedDict(
            (k, v) for k, v in self._load_state_dict_post_hooks.items() if k != _LOADED
        )
        return super().__getstate__() | {"_load_state_dict_post_hooks": hooks}

    def _noise_factor(self, X: Tensor) -> Tensor:
        return noise_gain(self.likelihood, X).square()

    def _is_tuned(self) -> bool:
        return self.tuned and has_terms(self.kernel) and evaluate.is_native(self.X)

    def _has_only_terms(self) -> bool:
        return has_terms(self.kernel) and bank_of(self.kernel) is None

    def blocks(self) -> list[Block]:
        channel, x = self.X[:, 0].long().cpu().numpy(), self.X[:, 1:].cpu().numpy()
        if isinstance(self.kernel, IndependentKernel):
            return [Block.of(channel, x, np.flatnonzero(channel == j)) for j in np.unique(channel)]
        return [Block.of(channel, x, np.arange(len(x)))]

    def require_memory(self) -> None:
        N = len(self.X)
        require_memory(
            N * N * (1.2 if self._is_tuned() else 8 + 8 * len(list(self.kernel.iterkernels()))),
            f"exact inference on {N:,} points",
            "Pass inference=mogptk_mohsm.Vecchia() for one input dimension, which fit() picks "
            "when no inference is given, or inference=mogptk.Titsias(...) for several.",
        )

    @contextmanager
    def _factoring(self) -> Iterator[None]:
        try:
            yield
        except (np.linalg.LinAlgError, torch.linalg.LinAlgError):
            raise unfactorable(self.kernel) from None

    def _shared_loss(self) -> SharedLoss:
        key = [
            self.jitter,
            id(self.X),
            id(self.y),
            type(self.kernel),
            *(id(getattr(self.likelihood, name, None)) for name in ("swell", "stretches")),
            id(dask_client(self.backend)),
        ]
        if "loss" not in self._cache or self._cache["loss"][0] != key:
            data = self.X[:, 0].long().numpy(), self.y[:, 0].numpy(), self.known_variance.numpy()
            self._cache["loss"] = (
                key,
                SharedLoss(
                    Observed(*data, self.blocks(), self.jitter, self._noise_factor(self.X).numpy()),
                    self.backend,
                ),
            )
        loss: SharedLoss = self._cache["loss"][1]
        return loss

    def log_marginal_likelihood(self) -> Tensor:
        if torch.is_grad_enabled():
            self._cache.pop("posteriors", None)  # training is about to outdate them
        self.require_memory()
        if not (self._is_tuned() and self._has_only_terms()):
            return self._reference_likelihood()
        noise = self.likelihood.scale().square().expand(self.kernel.output_dims)
        mean = self.mean.level() if type(self.mean) is Level else self.mean_at(self.X)[:, None]
        with self._factoring():
            loss: Tensor = _NativeLoss.apply(
                self._shared_loss(), torch.is_grad_enabled(), noise, mean, *self.kernel.terms()
            )
        return -loss

    def _reference_likelihood(self) -> Tensor:
        K = (
            partial(reference.covariance, self.kernel.terms())
            if self._has_only_terms()
            else self.kernel.K
        )
        noise, residual, total = self.training_noise(), self.residual(), self.y.new_zeros(())
        for index, given, *_ in self.blocks():
            X = self.X[index]
            factor = self._cholesky(K(X, X) + torch.diag(noise[index]), add_jitter=True)
            white = torch.linalg.solve_triangular(factor, residual[index, None], upper=False)[:, 0]
            each = factor.diagonal().log() + 0.5 * (white.square() + math.log(math.tau))
            total = total - each[given:].sum()
        return total

    @property
    def average(self) -> Average | None:
        """Return the fits to average, until a hyperparameter changes."""
        return self._average[1] if self._average and self._is_current(self._average[0]) else None

    @average.setter
    def average(self, value: Average | None) -> None:
        self._cache.pop("posteriors", None)
        self._average = None if value is None else (self.fingerprint(), value)

    @property
    def calibration(self) -> Array | None:
        """Return the variance factors (see `calibration.py`), until a hyperparameter changes."""
        if self._calibration and self._is_current(self._calibration[0]):
            return self._calibration[1]
        has_old_format = self._average and self._average[1].widening is not None
        return self.average.widening if has_old_format and self.average else None

    @calibration.setter
    def calibration(self, value: Array | None) -> None:
        self._calibration = None if value is None else (self.fingerprint(), value)

    def _is_current(self, fingerprint: list[object]) -> bool:
        now = self.fingerprint()
        return fingerprint == now or same_but_for_rounding(fingerprint, now)

    def _condition(self, evidence: Evidence) -> Posterior:
        self.require_memory()
        return DensePosterior(evidence)

    def evidence(self) -> Evidence:
        """Return the kernel itself, as opposed to the averaged fits, with the training points."""
        if has_terms(self.kernel):
            terms, bank = self.kernel.terms(), bank_of(self.kernel)
            terms = terms if bank is None else bank.kept_of(terms)
            evidence = self._evidence_of(terms, self.residual(), self.training_noise())
            return evidence if bank is None else evidence.plus(bank)
        functions = self.kernel.K, self.kernel.K_diag
        return Evidence(*functions, self.X, self.residual(), self.training_noise(), self.jitter)

    def _evidence_of(self, terms: Terms[Tensor], residual: Tensor, noise: Tensor) -> Evidence:
        covariance = evaluate.covariance if self.tuned else reference.covariance
        functions = partial(covariance, terms), partial(reference.diagonal, terms)
        native = self.tuned and evaluate.is_native(self.X)
        return Evidence(*functions, self.X, residual, noise, self.jitter, terms.numpy(), native)

    def _fit_evidence(self, fit: Setting) -> Evidence:
        terms = fit.terms.map(Parameter.to_tensor)._replace(
            envelope=torch.as_tensor(fit.terms.envelope)
        )
        noise = _at(fit.noise, self.X) * self._noise_factor(self.X) + self.known_variance
        residual = self.y[:, 0] - self._fit_mean(fit, self.X)
        return self._evidence_of(terms, residual, noise)

    def _fit_mean(self, fit: Setting, X: Tensor) -> Tensor:
        return _at(fit.mean, X) if type(self.mean) is Level else self.mean_at(X)

    def _posteriors(self, X: Tensor) -> Iterator[tuple[float, Tensor, Posterior]]:
        """Yield the weight, the prior mean at X and the posterior of each averaged fit."""
        kept: dict[int, Posterior] = self._while_unchanged("posteriors", dict)
        average = self.average
        fits: Sequence[Setting | None] = [None] if average is None else average.fits
        for number, fit in enumerate(fits):
            if (posterior := kept.get(number)) is None:
                posterior = self._condition(
                    self.evidence() if fit is None else self._fit_evidence(fit)
                )
                if not kept or (number + 1) * len(self.X) ** 2 <= _MAX_CACHED_ENTRIES:
                    kept[number] = posterior
            if average is None or fit is None:
                yield 1.0, self.mean_at(X), posterior
            else:
                yield float(average.weights[number]), self._fit_mean(fit, X), posterior

    def best_posterior(self, X: Tensor) -> tuple[Tensor, Posterior]:
        """Return the single best kernel's prior mean at X, and its posterior."""
        with self._factoring():
            return next(self._posteriors(X))[1:]

    def _variance_factors(self, X: Tensor) -> Tensor:
        """Return what the average's inflation and the calibration multiply each variance by."""
        average, calibration = self.average, self.calibration
        factors = X.new_full((len(X),), average.inflation if average else 1.0)
        if calibration is None:
            return factors
        known, rows = self.X.cpu().double().numpy(), X.cpu().double().numpy()
        distance, beyond = distances_to_data(known, rows)
        return factors * X.new_tensor(variance_factors(calibration, rows[:, 0], distance, beyond))

    def predictive_noise(self, X: Tensor) -> Tensor:
        if (average := self.average) is None:
            return self._variance_factors(X) * super().predictive_noise(X)
        noise = _at(average.weights @ [fit.noise for fit in average.fits], X)
        return self._variance_factors(X) * noise * self._noise_factor(X)

    @torch.no_grad()
    def predict_f(self, X: Values, full: bool = False) -> tuple[Tensor, Tensor]:
        X, weights, means, spread = self._check_input(X), [], [], torch.zeros(())
        with self._factoring():
            for weight, prior_mean, posterior in self._posteriors(X):
                mean, variance = posterior.joint(X) if full else posterior.marginals(X)
                weights.append(weight)
                means.append(prior_mean + mean)
                spread = spread + weight * variance
        mean = X.new_tensor(weights) @ torch.stack(means)
        apart = (torch.stack(means) - mean) * X.new_tensor(weights).sqrt()[:, None]
        spread = spread + apart.T @ apart if full else (spread + apart.square().sum(0))[:, None]
        factor = self._variance_factors(X)[:, None]
        return mean[:, None], spread * ((factor * factor.T).sqrt() if full else factor)

    def draw(self, X: Tensor, white: Tensor, prior: bool) -> Tensor:
        if prior:
            return self.mean_at(X)[:, None] + self._draw_prior(X, white)
        average, draws = self.average, torch.empty_like(white)
        weights = X.new_ones(1) if average is None else X.new_tensor(average.weights)
        source = torch.multinomial(weights, white.shape[1], replacement=True)
        with self._factoring():
            for number, (_, prior_mean, posterior) in enumerate(self._posteriors(X)):
                if (columns := source == number).any():
                    draws[:, columns] = prior_mean[:, None] + posterior.sample(X, white[:, columns])
        if average is None and self.calibration is None:
            return draws
        mean = self.predict_f(X)[0]
        return mean + self._variance_factors(X).sqrt()[:, None] * (draws - mean)

    def _draw_prior(self, X: Tensor, white: Tensor) -> Tensor:
        require_joint_memory(len(X))
        return correlate(self.kernel(X), white)


class BlockVecchia(Exact):
    """Blocks in order of time, each conditioned on some earlier points in place of all."""

    def __init__(self, parts: Parts, block: int, neighbours: int, backend: str | None) -> None:
        super().__init__(parts)
        if self.input_dims != 2:
            raise ValueError(
                "Vecchia needs one input dimension; use mogptk.Titsias(...) for several"
            )
        self.block, self.neighbours, self.backend = block, neighbours, backend

    def blocks(self) -> list[Block]:
        channel, x = self.X[:, 0].long().cpu().numpy(), self.X[:, 1:].cpu().numpy()
        if not has_terms(self.kernel):
            return time_blocks(channel, x, self.block, self.neighbours)
        with torch.no_grad():
            terms, bank = self.kernel.terms().numpy(), bank_of(self.kernel)
        terms = terms if bank is None else bank.kept_of(terms)
        delay = alignment(terms, x)
        return time_blocks(channel, x, self.block, self.neighbours, None, delay, terms.periods)

    def require_memory(self) -> None:
        size = min(2 * self.block + 4 * self.neighbours, len(self.X))
        require_memory(
            3 * size**2, f"a block of {size:,} points", "Lower Vecchia's block or neighbours."
        )

    def _condition(self, evidence: Evidence) -> Posterior:
        # Prediction happens once, not at every step, so it can afford a wider view.
        local = LocalPosterior(evidence, 2 * self.block, 2 * self.neighbours)
        return GridPosterior.over(local) or local

    def _draw_prior(self, X: Tensor, white: Tensor) -> Tensor:
        return self._condition(self.evidence().take(np.zeros(0, int))).sample(X, white)


def _at(by_channel: Array, X: Tensor) -> Tensor:
    return X.new_tensor(by_channel)[X[:, 0].long()]
