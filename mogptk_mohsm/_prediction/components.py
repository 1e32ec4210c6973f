"""What a model has learned, as tables in the data's units."""

import math

import numpy as np
import pandas as pd
import torch

from .._base.terms import ENVELOPES, Terms
from .._base.types import Array
from .._kernels.component import TermsKernel, stack_terms
from .._kernels.mixtures import IndependentKernel, bank_of, mixtures_in
from .._pipeline.context import Context, ModelView
from .._tables.dataset.clock import channel_labels
from .windows import window_rows


@torch.no_grad()
def learned_terms(model: ModelView) -> Terms[Array]:
    if not isinstance(model.gpr.kernel, TermsKernel):
        raise ValueError("this needs the model's own kernel, not a combination with others")
    return model.gpr.kernel.terms().numpy()


def active_terms(model: ModelView) -> Terms[Array]:
    """Return the components that are part of the covariance: all, or those beside a bank."""
    terms, bank = learned_terms(model), bank_of(model.gpr.kernel)
    return terms if bank is None else bank.kept_of(terms)


def window_counts(model: ModelView) -> list[int]:
    """Return the number of components in each window, of the largest mixture if several."""
    if (bank := bank_of(model.gpr.kernel)) is not None:
        # A window's components are its filter's resonances, and each takes two lags.
        return [bank.filters.shape[1] // 2] * bank.numeric.count
    mixture = max(mixtures_in(model.gpr.kernel), key=len)
    if model._given_P is None and model._given_Q is None:
        return list(mixture.counts)
    # Stated seasons come on top of the given counts, in a window of their own.
    counts = np.bincount(mixture.window_index[~mixture.terms().numpy().seasonal])
    return list(counts[counts > 0].tolist()) or list(mixture.counts)


def _inverse(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 1.0 / np.abs(values)


def regime_ends(terms: Terms[Array]) -> Array:
    """Return where each component's regime begins and ends (K, 2), within the training range."""
    return np.where(
        terms.span[:, 1::2] > 0, terms.span[:, ::2], terms.hold[:, :, 0].clip(-1e300, 1e300)
    )


def _stage_rows(model: ModelView, scales: Array, first_number: int) -> list[dict[str, object]]:
    """Return the stages' rows, with gains in the data's units and times on the common clock."""
    context = Context.of(model)
    rows = [row for stage in context.pipeline.stages for row in stage.component_rows(context)]
    for number, row in enumerate(rows, first_number):
        j = row["channel"]
        row.update(
            component=number, channel=context.labels[j], window=-1, gain=row["gain"] * scales[j]
        )
    return rows


def _phase_and_correlation(
    terms: Terms[Array], k: Array, j: Array, flip: Array
) -> tuple[Array, Array]:
    """Return channel j's phase and correlation relative to the first channel, in component k.

    Half a turn of phase is the same as a change of the correlation's sign. So that equal kernels
    read alike, a negative correlation is kept for a channel that is about the first upside down.
    """
    sign = np.where(terms.amplitude[k, j] * terms.amplitude[k, 0] < 0, -1.0, 1.0)
    correlation = sign * terms.coupling[k, 0, j]
    rotation = np.exp(1j * flip * (terms.phase[k, j] - terms.phase[k, 0]))
    is_turned = (correlation < 0) & (np.abs(np.angle(rotation)) > math.pi / 4)
    half_turn = np.where(is_turned, -1.0, 1.0)
    return np.angle(half_turn * rotation), half_turn * correlation


def components(model: ModelView) -> pd.DataFrame:
    """Return a row for each component and channel, and then the rows that the stages add."""
    terms, clock, D = learned_terms(model), model._clock, len(model._clock.common)
    mixtures = mixtures_in(model.gpr.kernel)
    number = np.concatenate([np.arange(len(mixture)) for mixture in mixtures])
    window = np.concatenate([m.window_index for m in mixtures])
    shown = np.ones(terms.amplitude.shape, bool)
    if len(mixtures) > 1:
        shown = np.repeat(np.eye(len(mixtures), dtype=bool), [len(m) for m in mixtures], axis=0)
    k, j = np.nonzero(shown)
    # cos(−μt + φ) is cos(μt − φ): report the positive frequency.
    flip = np.where(terms.frequency[k, :, 0].mean(1) < 0, -1.0, 1.0)
    phase, correlation = _phase_and_correlation(terms, k, j, flip)
    tables, scales = [], Context.of(model).data_scales()
    for d in range(D):
        sharpness, frequency = terms.sharpness[k, j, d], flip * terms.frequency[k, j, d] / math.tau
        kind = np.where(terms.frequency[k, j].any(1), "wave", "broad")
        frequency = np.where(terms.seasonal[k], terms.season[k, 0] / math.tau, frequency)
        center = np.where(sharpness != 0, terms.center[k, d] - terms.delay[k, j, d], np.nan)
        begin, end = regime_ends(terms)[k].T
        center = np.where(terms.confined[k], (begin + end) / 2, center)
        width = np.where(terms.confined[k], (end - begin) / 2, _inverse(sharpness))
        columns: dict[str, object] = {
            "component": number[k],
            "channel": np.array(channel_labels(model.dataset))[j],
            **({"dimension": d} if D > 1 else {}),
            "window": window[k],
            "center": clock.dates(center, d),
            "width": clock.durations(width, d),
            "frequency": frequency,
            "period": clock.durations(_inverse(frequency), d),
            "bandwidth": np.sqrt(terms.variance[k, j, d]) / math.tau,
            "amplitude": np.abs(terms.amplitude[k, j]) * scales[j],
            "delay": clock.durations(terms.delay[k, 0, d] - terms.delay[k, j, d], d),
            "phase": phase,
            "correlation": correlation,
            "envelope": np.array(ENVELOPES)[terms.envelope[k]],
            "kind": np.select([terms.seasonal[k], terms.bursts[k]], ["season", "event"], kind),
            "driver": None,
            "gain": np.nan,
            "time_constant": clock.durations(np.full(len(k), np.nan), d),
        }
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    rows = _stage_rows(model, scales, number.max() + 1)
    if (bank := bank_of(model.gpr.kernel)) is not None:
        table["window"] = -1
        table.loc[bank.kept.cpu().numpy()[k] == 0, "kind"] = "prior"
        labels = channel_labels(model.dataset)
        rows += window_rows(bank.numeric, labels, scales, number.max() + 1 + len(rows))
    if rows:
        more = pd.DataFrame(rows).reindex(columns=table.columns)
        more["center"] = clock.dates(more["center"].to_numpy())
        for name in ("width", "period", "delay", "time_constant"):
            more[name] = clock.durations(more[name].to_numpy())
        table = pd.concat([table, more.astype(table.dtypes)], ignore_index=True)
    table.attrs["frequency_unit"] = f"cycles per {clock.unit_name() or 'unit of x'}"
    return table


@torch.no_grad()
def delays(model: ModelView) -> pd.DataFrame:
    """Return each channel's lag behind the first, in every component of the kernel."""
    kernel, names = model.gpr.kernel, channel_labels(model.dataset)
    if isinstance(kernel, IndependentKernel):
        lag = np.full((sum(window_counts(model)), len(names), kernel.input_dims), np.nan)
        lag[:, 0] = 0.0
    else:
        published = getattr(kernel, "form", None) == "published"
        delay = (
            stack_terms(list(kernel.kernels)).numpy() if published else learned_terms(model)
        ).delay
        lag = delay[:, :1] - delay
    tables = [
        pd.DataFrame(model._clock.durations(lag[:, :, d], d), columns=names).rename_axis(
            "component"
        )
        for d in range(lag.shape[2])
    ]
    if len(tables) == 1:
        return tables[0]
    return pd.concat(tables, keys=range(len(tables)), names=["dimension"]).swaplevel().sort_index()
