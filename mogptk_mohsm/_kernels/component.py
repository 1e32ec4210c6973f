"""One windowed spectral component, holding its parameters under MOGPTK's names."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from mogptk import gpr
from torch import Tensor

from .._base.terms import ENVELOPES, GAUSSIAN, Terms
from .._base.types import Array
from . import evaluate, reference
from .parameter import Correlation, Parameter, set_buffer, set_volatility
from .state_dict import WholeState


class TermsKernel(gpr.Kernel):
    """A kernel that can state itself as `Terms`, which is all that the tuned solvers need."""

    def terms(self) -> Terms[Tensor]:
        raise NotImplementedError

    def _rows(self, X: Tensor, channel: int = 0) -> Tensor:
        return torch.nn.functional.pad(self._active_input(X)[0], (1, 0), value=channel)

    def _with_channel(self, X: Tensor) -> Tensor:
        if self.output_dims is None:
            return self._rows(X)
        return (
            X if self.active_dims is None else torch.cat([X[:, :1], self._rows(X[:, 1:])[:, 1:]], 1)
        )

    def _covariance(self, X1: Tensor, X2: Tensor | None) -> Tensor:
        return evaluate.covariance(self.terms(), X1, X2)

    def K(self, X1: Tensor, X2: Tensor | None = None) -> Tensor:
        return self._covariance(
            self._with_channel(X1), None if X2 is None else self._with_channel(X2)
        )

    def K_diag(self, X1: Tensor) -> Tensor:
        return reference.diagonal(self.terms(), self._with_channel(X1))

    def Ksub(self, i: int, j: int, X1: Tensor, X2: Tensor | None = None) -> Tensor:
        return self._covariance(self._rows(X1, i), self._rows(X1 if X2 is None else X2, j))

    def __add__(self, other: gpr.Kernel) -> gpr.Kernel:
        return _Sum(self, other)

    def __mul__(self, other: gpr.Kernel) -> gpr.Kernel:
        return _Product(self, other)


class _Chainable(gpr.Kernels):
    """MOGPTK's (a + b) + c raises. These flatten what they are given instead."""

    def __add__(self, other: gpr.Kernel) -> gpr.Kernel:
        return _Sum(*_flatten(_Sum, self, other))

    def __mul__(self, other: gpr.Kernel) -> gpr.Kernel:
        return _Product(*_flatten(_Product, self, other))


class _Sum(_Chainable, gpr.AddKernel):
    def __init__(self, *kernels: gpr.Kernel) -> None:
        super().__init__(*_flatten(_Sum, *kernels))


class _Product(_Chainable, gpr.MulKernel):
    def __init__(self, *kernels: gpr.Kernel) -> None:
        super().__init__(*_flatten(_Product, *kernels))


def _flatten(kind: type[gpr.Kernels], *kernels: gpr.Kernel) -> list[gpr.Kernel]:
    return [part for k in kernels for part in (k.kernels if isinstance(k, kind) else [k])]


class Component(WholeState, TermsKernel):
    """A component for one output: `weight` () is A, `mean` (D,) is μ in cycles, `variance` (D,)
    is S, `lengthscale` () is l and `center` (D,) is c. Components of a window share the last two.
    """

    def __init__(
        self,
        input_dims: int,
        envelope: str,
        windowed: bool,
        window_of: "Component | None" = None,
        shape: tuple[int, ...] = (),
    ) -> None:
        gpr.Kernel.__init__(self, input_dims)
        if envelope not in ENVELOPES:
            raise ValueError(f"envelope must be one of {', '.join(ENVELOPES)}, not {envelope!r}")
        self.envelope, self.windowed = envelope, windowed
        self._add_weight(shape)
        self.mean = Parameter(torch.zeros(*shape, input_dims))
        self.variance = Parameter(torch.ones(*shape, input_dims), lower=0.0)
        if window_of is None:
            self.lengthscale = Parameter(torch.full(shape, float(windowed)), 0.0, windowed)
            self.center = Parameter(torch.zeros(input_dims), train=windowed)
        else:
            self.lengthscale, self.center = window_of.lengthscale, window_of.center
        # `aspect` scales l per input dimension, for inputs in different units.
        self.register_buffer("aspect", Parameter.to_tensor(np.ones(input_dims)))
        self.register_buffer(
            "hold", Parameter.to_tensor(np.outer([-np.inf, np.inf], np.ones(input_dims)))
        )

    def _add_weight(self, shape: tuple[int, ...]) -> None:
        self.weight = Parameter(torch.ones(shape), lower=0.0)

    def _settings(self) -> dict[str, Tensor]:
        return {"kind": torch.tensor([ENVELOPES.index(self.envelope), self.windowed])}

    def _take_settings(self, settings: dict[str, Tensor]) -> None:
        if (kind := settings.get("kind")) is not None:
            self.envelope, self.windowed = ENVELOPES[int(kind[0])], bool(kind[1])

    def terms(self) -> Terms[Tensor]:
        return stack_terms([self])

    def start_at(self, terms: Terms[Array], k: int, step: Array) -> None:
        """Take component k's values, except where frozen. `step` (D,) is a natural shift of x."""
        self.envelope = ENVELOPES[terms.envelope[k]]
        own = slice(None) if self.lengthscale.ndim else 0
        bandwidth = np.sqrt(terms.variance[k, own])
        self.mean.start_at(terms.frequency[k, own] / math.tau, 0.3 * bandwidth / math.tau)
        self.variance.start_at(terms.variance[k, own])
        sharpness = np.abs(terms.sharpness[k])
        if self.lengthscale.train:
            self.lengthscale.start_at(sharpness[own, 0])
            if sharpness[0, 0] > 0:
                self.aspect = Parameter.to_tensor(sharpness[0] / sharpness[0, 0])
        self.center.start_at(terms.center[k], step)
        self.hold = Parameter.to_tensor(terms.hold[k])
        set_volatility(self)
        set_buffer(self, "season", terms.season[k] if terms.seasonal[k] else None)
        set_buffer(self, "span", terms.span[k] if terms.confined[k] else None)
        set_buffer(self, "event", terms.event[k] if terms.bursts[k] else None)
        self._start_channels(terms, k)

    def _start_channels(self, terms: Terms[Array], k: int) -> None:
        self.weight.start_at(abs(terms.amplitude[k, 0]))


class _Correlated(Component, gpr.MultiOutputKernel):
    def __init__(
        self, output_dims: int, learn_correlation: bool, *args: Any, **options: Any
    ) -> None:
        self.__dict__["_channels"] = output_dims
        super().__init__(*args, **options)
        self.output_dims = output_dims
        learn = learn_correlation and output_dims > 1
        start = 0.5 + 0.5 * np.eye(output_dims) if learn else np.ones((output_dims, output_dims))
        self.correlation = Correlation(start, train=learn)


class LMCComponent(_Correlated):
    """A one-output component that every channel sees through its signed `weight` (M,) and
    the `correlation` ρ (M, M)."""

    def _add_weight(self, shape: tuple[int, ...]) -> None:
        self.weight = Parameter(torch.ones(self._channels))

    def _start_channels(self, terms: Terms[Array], k: int) -> None:
        amplitude = terms.amplitude[k]
        self.weight.start_at(amplitude, np.where(amplitude != 0, np.abs(amplitude), 1.0))
        self.correlation.start_at(terms.coupling[k])


class MOHSMComponent(_Correlated):
    """A component with a row per channel in every parameter but `center`, and with `delay` θ
    (M, D), `phase` φ (M,) in radians and `correlation` ρ (M, M)."""

    def __init__(self, output_dims: int, learn_correlation: bool, *args: Any) -> None:
        super().__init__(output_dims, learn_correlation, *args, shape=(output_dims,))
        self.delay = Parameter(torch.zeros(output_dims, self.input_dims), train=output_dims > 1)
        self.phase = Parameter(torch.zeros(output_dims), train=output_dims > 1)

    def _start_channels(self, terms: Terms[Array], k: int) -> None:
        self.weight.start_at(np.abs(terms.amplitude[k]))
        reach = np.sqrt(terms.variance[k] + terms.frequency[k] ** 2)
        self.delay.start_at(terms.delay[k], 0.03 / reach)
        self.phase.start_at(terms.phase[k] + np.pi * (terms.amplitude[k] < 0), 0.5)
        self.correlation.start_at(terms.coupling[k])


def stack_terms(components: Sequence[Component]) -> Terms[Tensor]:
    """The terms of components of one class, with as few tensor operations as may be."""
    first, K = components[0], len(components)
    M, D = first.output_dims or 1, first.input_dims

    def stacked(name: str, *shape: int, absent: float = 0.0) -> Tensor:
        if not hasattr(first, name):
            return first.aspect.new_full((K, M, *shape), absent)
        values = Parameter.stack([getattr(component, name) for component in components])
        return values if values.shape == (K, M, *shape) else values[:, None].expand(K, M, *shape)

    envelope = torch.tensor(
        [ENVELOPES.index(c.envelope) for c in components], device=first.aspect.device
    )
    frequency = math.tau * stacked("mean", D)
    if any(c.envelope != ENVELOPES[GAUSSIAN] for c in components):
        own = (envelope == GAUSSIAN)[:, None, None]
        frequency = torch.where(own, frequency, frequency.mean(1, keepdim=True))
    aspect = torch.stack([c.aspect if c.windowed else 0.0 * c.aspect for c in components])
    varies = hasattr(first, "swell")
    return Terms(
        amplitude=stacked("weight"),
        frequency=frequency,
        variance=stacked("variance", D).clamp_min(torch.finfo(frequency.dtype).tiny ** 0.5),
        delay=stacked("delay", D),
        phase=stacked("phase"),
        sharpness=stacked("lengthscale")[:, :, None] * aspect[:, None],
        center=Parameter.stack([c.center for c in components]),
        coupling=stacked("correlation", M, absent=1.0),
        envelope=envelope,
        hold=torch.stack([c.hold for c in components]),
        volatility=torch.stack([c.swell for c in components])
        if varies
        else aspect.new_zeros(K, M, 0),
        knots=torch.stack([c.knots for c in components]) if varies else aspect.new_zeros(K, 0),
        **{
            name: torch.stack([c._buffers.get(name, aspect.new_zeros(size)) for c in components])
            for name, size in {"season": 2, "span": 4, "event": 2}.items()
        },
    )
