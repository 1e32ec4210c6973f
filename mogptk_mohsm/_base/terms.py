"""`Terms` is the one description of a covariance, which kernels produce and solvers consume."""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .types import Array

Field = TypeVar("Field", bound=Array | Tensor)
Other = TypeVar("Other", bound=Array | Tensor)

ENVELOPES = ("gaussian", "matern12", "matern32")
GAUSSIAN, MATERN12, MATERN32 = range(len(ENVELOPES))


class Terms(NamedTuple, Generic[Field]):
    """Terms describe K components over M channels and D input dimensions, as arrays or tensors.

    With u = x + θᵢ, u′ = x′ + θⱼ and t = u − u′, a component is

        ρᵢⱼ · aᵢ(u) · aⱼ(u′) · mᵢⱼ · envelope(tᵀ Sᵢⱼ t) · cos(μᵢⱼᵀ t + φᵢ − φⱼ)

    where aᵢ(u) = Aᵢ exp(−¼ ‖lᵢ (u − c)‖² + gᵢ(x)). A Matérn envelope needs one μ for all
    channels. A season adds 4κ sin²(νt/2) to the envelope's argument, so that it comes back every
    2π/ν. A span confines aᵢ to one regime, an interval of x. Both need one input dimension.
    """

    amplitude: Field  # A (K, M)
    frequency: Field  # μ (K, M, D), radians per unit of x
    variance: Field  # S (K, M, D)
    delay: Field  # θ (K, M, D)
    phase: Field  # φ (K, M)
    sharpness: Field  # l (K, M, D), the window's inverse width
    center: Field  # c (K, D)
    coupling: Field  # ρ (K, M, M), positive semi-definite
    envelope: Field  # (K,), indices into ENVELOPES
    hold: Field  # (K, 2, D): outside this box a window keeps the value it has at the edge
    # g (K, M, G) is interpolated linearly between G knots. Without knots it is zero.
    volatility: Field = np.zeros((0, 0, 0))  # type: ignore[assignment]
    knots: Field = np.zeros((0, 0))  # type: ignore[assignment]  # (K, G), the same in every row
    # A row of (K, 2) holds ν in radians per unit of x and κ, the inverse squared lengthscale of
    # the periodic part (its "detail"). Both are zero in components that are not seasonal.
    season: Field = np.zeros((0, 2))  # type: ignore[assignment]
    # A row of (K, 4) holds the regime's start, the width of the ramp there, and the same two for
    # its end. A width of zero means that the regime has no edge on that side.
    span: Field = np.zeros((0, 4))  # type: ignore[assignment]
    # A row of (K, 2) holds the number of the component's event, from one, and the event's evidence.
    event: Field = np.zeros((0, 2))  # type: ignore[assignment]

    def as_saved(self) -> dict[str, Field]:
        """Return the fields under the names that saved files use."""
        return dict(zip(SAVED_NAMES, self, strict=True))

    @staticmethod
    def from_saved(fields: Mapping[str, Array]) -> "Terms[Array]":
        """Return the terms in a saved file.

        Format 1 lacks the volatility, and format 2 lacks the seasons, spans and events.
        """
        return Terms(*(fields[name] for name in SAVED_NAMES if name in fields))

    def map(self, function: Callable[[Field], Other]) -> "Terms[Other]":
        """Return the terms with the function applied to every field."""
        return Terms(*(function(field) for field in self))

    def numpy(self) -> "Terms[Array]":
        """Return a copy of the terms as C-contiguous arrays of float64 or int64."""
        return self.map(lambda field: _contiguous(torch.as_tensor(field).numpy(force=True)))

    @property
    def seasonal(self) -> Array:
        """Return whether each component is a season, as (K,)."""
        is_seasonal = np.asarray(self.season)[:, 0] != 0.0
        return is_seasonal if len(is_seasonal) else np.zeros(len(self.envelope), bool)

    @property
    def confined(self) -> Array:
        """Return whether each component is confined to a regime, as (K,)."""
        has_edge = np.asarray(np.asarray(self.span)[:, 1::2].any(1))
        return has_edge if len(has_edge) else np.zeros(len(self.envelope), bool)

    @property
    def bursts(self) -> Array:
        """Return whether each component is part of an event, as (K,)."""
        in_event = np.asarray(self.event)[:, 0] != 0.0
        return in_event if len(in_event) else np.zeros(len(self.envelope), bool)

    @property
    def periods(self) -> Array:
        """Return the seasons' distinct periods, the shortest first."""
        frequencies = np.asarray(self.season)[:, 0]
        return np.unique(2 * np.pi / frequencies[frequencies != 0.0])

    def select(self, components: Array | list[int]) -> "Terms[Field]":
        """Return the terms of these components only."""
        return self.map(lambda field: field[components] if len(field) else field)  # type: ignore[arg-type, return-value]

    def steady(self) -> "Terms[Field]":
        """Return the terms without their volatility."""
        return self._replace(
            **{name: self._field_defaults[name] for name in ("volatility", "knots")}
        )

    def gain(self, channel: Array, x: Array) -> Array:
        """Return exp(g) times the regime's weight for every component, as (K or 1, points)."""
        if self.confined.any():
            gain = regime_weights(np.asarray(self.span), x)
        else:
            gain = np.ones((1, len(x)))
        if not np.size(np.asarray(self.knots)):
            return gain
        curves, knots = np.asarray(self.volatility), np.asarray(self.knots[0])
        return np.asarray(gain * np.exp(interpolate_knots(curves, knots, channel, x)))

    def windows(self, channel: Array, x: Array) -> Array:
        """Return aᵢ / Aᵢ of every component at points of one input dimension, as (K, points)."""
        terms = self.map(np.asarray)
        clipped = np.clip(x, terms.hold[:, 0], terms.hold[:, 1])
        offset = clipped - terms.center + terms.delay[:, channel, 0]
        exponent = -0.25 * (terms.sharpness[:, channel, 0] * offset) ** 2
        return np.asarray(np.exp(exponent) * self.gain(channel, x))


# Saved files, and the buffers of components and of the noise, call the volatility "swell".
SAVED_NAMES = tuple(name.replace("volatility", "swell") for name in Terms._fields)


def interpolate_knots(curves: Array, knots: Array, channel: Array, x: Array) -> Array:
    """Return each point's value on its channel's curve, by linear interpolation.

    `curves` (..., M, G) holds the values at the knots. A curve is constant beyond its ends.
    """
    fraction, left = np.modf(np.interp(x, knots, np.arange(len(knots))))
    left = left.astype(int)
    right = np.minimum(left + 1, len(knots) - 1)
    return (1.0 - fraction) * curves[..., channel, left] + fraction * curves[..., channel, right]


def regime_weights(span: Array, x: Array) -> Array:
    """Return the weight of each component's regime at each x, as (K, points).

    Across a changepoint, the squared weights of the two regimes that meet there add up to one.
    """
    weights = np.ones((len(span), len(x)))
    for edge, ramp, side in ((span[:, 0], span[:, 1], 1.0), (span[:, 2], span[:, 3], -1.0)):
        ramp_position = side * (x - edge[ramp > 0, None]) / ramp[ramp > 0, None]
        weights[ramp > 0] *= np.sin(0.5 * np.pi * np.clip(ramp_position + 0.5, 0.0, 1.0))
    return weights


# torch trains this many leading fields of Terms. The search also has the gradient of κ.
N_DIFFERENTIABLE = 8


def _contiguous(field: Array) -> Array:
    return np.array(field, dtype=np.float64 if field.dtype.kind == "f" else np.int64, order="C")


def concatenate(parts: Sequence[Terms[Tensor]]) -> Terms[Tensor]:
    """Return the terms of the sum of several covariances."""
    return Terms(*(torch.cat(fields) for fields in zip(*parts, strict=True)))


def joined(parts: Sequence[Terms[Array]]) -> Terms[Array]:
    """Return the terms of the sum of several covariances, as arrays and without volatility.

    The parts may lack their optional fields.
    """

    def or_zeros(field: Array, count: int) -> Array:
        return field if len(field) else np.zeros((count, *field.shape[1:]), field.dtype)

    filled = ([or_zeros(field, len(part.envelope)) for field in part] for part in parts)
    return Terms(*map(np.concatenate, zip(*filled, strict=True))).steady()
