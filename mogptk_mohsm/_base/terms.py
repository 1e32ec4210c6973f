"""The one description of a covariance that kernels produce and solvers consume."""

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
    """K components over M channels and D input dimensions, as arrays or as tensors.

    With u = x + θᵢ, u′ = x′ + θⱼ and t = u − u′, a component is

        ρᵢⱼ · aᵢ(u) · aⱼ(u′) · mᵢⱼ · envelope(tᵀ Sᵢⱼ t) · cos(μᵢⱼᵀ t + φᵢ − φⱼ)

    where aᵢ(u) = Aᵢ exp(−¼ ‖lᵢ (u − c)‖² + gᵢ(x)). A Matérn envelope needs one μ for all
    channels. A season adds 4κ sin²(νt/2) to the envelope's argument, so that it comes back every
    2π/ν. A span confines aᵢ to a stretch of x. Both need one input dimension.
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
    # g (K, M, G), as straight lines through G knots. Without knots it is zero.
    volatility: Field = np.zeros((0, 0, 0))  # type: ignore[assignment]
    knots: Field = np.zeros((0, 0))  # type: ignore[assignment]  # (K, G), the same in every row
    # (K, 2): ν in radians per unit of x, and the detail κ. Both are zero in other components.
    season: Field = np.zeros((0, 2))  # type: ignore[assignment]
    # (K, 4): where a stretch begins, how long it takes to rise, and the same for its end. An edge
    # that takes no time is none.
    span: Field = np.zeros((0, 4))  # type: ignore[assignment]
    # (K, 2): the number of the event that it is part of, from one, and that event's evidence.
    event: Field = np.zeros((0, 2))  # type: ignore[assignment]

    def as_saved(self) -> dict[str, Field]:
        return dict(zip(SAVED_NAMES, self, strict=True))

    @staticmethod
    def from_saved(fields: Mapping[str, Array]) -> "Terms[Array]":
        """Format 1 lacks the volatility, and format 2 the seasons, spans and events."""
        return Terms(*(fields[name] for name in SAVED_NAMES if name in fields))

    def map(self, function: Callable[[Field], Other]) -> "Terms[Other]":
        return Terms(*(function(field) for field in self))

    def numpy(self) -> "Terms[Array]":
        return self.map(lambda field: _contiguous(torch.as_tensor(field).numpy(force=True)))

    @property
    def seasonal(self) -> Array:
        """(K,) whether each component is a season."""
        own = np.asarray(self.season)[:, 0] != 0.0
        return own if len(own) else np.zeros(len(self.envelope), bool)

    @property
    def confined(self) -> Array:
        """(K,) whether each component has a span."""
        own = np.asarray(np.asarray(self.span)[:, 1::2].any(1))
        return own if len(own) else np.zeros(len(self.envelope), bool)

    @property
    def bursts(self) -> Array:
        """(K,) whether each component is part of an event."""
        own = np.asarray(self.event)[:, 0] != 0.0
        return own if len(own) else np.zeros(len(self.envelope), bool)

    @property
    def periods(self) -> Array:
        """The seasons' distinct periods, the shortest first."""
        cycles = np.asarray(self.season)[:, 0]
        return np.unique(2 * np.pi / cycles[cycles != 0.0])

    def select(self, components: Array | list[int]) -> "Terms[Field]":
        return self.map(lambda field: field[components] if len(field) else field)  # type: ignore[arg-type, return-value]

    def steady(self) -> "Terms[Field]":
        """Without the volatility."""
        return self._replace(
            **{name: self._field_defaults[name] for name in ("volatility", "knots")}
        )

    def gain(self, channel: Array, x: Array) -> Array:
        """exp(g) of every component at these points, times its span, as (K or 1, points)."""
        gain = (
            within_spans(np.asarray(self.span), x) if self.confined.any() else np.ones((1, len(x)))
        )
        if not np.size(np.asarray(self.knots)):
            return gain
        curves, knots = np.asarray(self.volatility), np.asarray(self.knots[0])
        return np.asarray(gain * np.exp(along_knots(curves, knots, channel, x)))

    def windows(self, channel: Array, x: Array) -> Array:
        """aᵢ / Aᵢ of every component at these points of one input dimension, as (K, points)."""
        own = self.map(np.asarray)
        offset = np.clip(x, own.hold[:, 0], own.hold[:, 1]) - own.center + own.delay[:, channel, 0]
        exponent = -0.25 * (own.sharpness[:, channel, 0] * offset) ** 2
        return np.asarray(np.exp(exponent) * self.gain(channel, x))


# Saved files, and the buffers of components and of the noise, call the volatility "swell".
SAVED_NAMES = tuple(name.replace("volatility", "swell") for name in Terms._fields)


def along_knots(curves: Array, knots: Array, channel: Array, x: Array) -> Array:
    """Each point's value on its channel's curve (..., M, G), which is level beyond its ends."""
    share, left = np.modf(np.interp(x, knots, np.arange(len(knots))))
    left = left.astype(int)
    right = np.minimum(left + 1, len(knots) - 1)
    return (1.0 - share) * curves[..., channel, left] + share * curves[..., channel, right]


def within_spans(span: Array, x: Array) -> Array:
    """(K, points). Across an edge, the squares of the stretches that meet there add up to one."""
    shares = np.ones((len(span), len(x)))
    for edge, ramp, side in ((span[:, 0], span[:, 1], 1.0), (span[:, 2], span[:, 3], -1.0)):
        along = side * (x - edge[ramp > 0, None]) / ramp[ramp > 0, None]
        shares[ramp > 0] *= np.sin(0.5 * np.pi * np.clip(along + 0.5, 0.0, 1.0))
    return shares


# The leading fields of Terms, which torch trains. The search also has the gradient of κ.
DIFFERENTIABLE = 8


def _contiguous(field: Array) -> Array:
    return np.array(field, dtype=np.float64 if field.dtype.kind == "f" else np.int64, order="C")


def concatenate(parts: Sequence[Terms[Tensor]]) -> Terms[Tensor]:
    """The sum of several covariances."""
    return Terms(*(torch.cat(fields) for fields in zip(*parts, strict=True)))


def joined(parts: Sequence[Terms[Array]]) -> Terms[Array]:
    """The same for arrays without volatility, which may lack their last fields."""

    def whole(field: Array, count: int) -> Array:
        return field if len(field) else np.zeros((count, *field.shape[1:]), field.dtype)

    filled = ([whole(field, len(part.envelope)) for field in part] for part in parts)
    return Terms(*map(np.concatenate, zip(*filled, strict=True))).steady()
