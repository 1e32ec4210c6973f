"""A component is one windowed spectral term, with its hyperparameters under MOGPTK's names."""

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
    """This kernel can state itself as `Terms`, which is all that the compiled solvers need."""

    def terms(self) -> Terms[Tensor]:
        """Return the kernel's hyperparameters as a table of components."""
        raise NotImplementedError

    def _rows(self, X: Tensor, channel: int = 0) -> Tensor:
        """Return the active dimensions of X, after a first column that holds `channel`."""
        return torch.nn.functional.pad(self._active_input(X)[0], (1, 0), value=channel)

    def _with_channel(self, X: Tensor) -> Tensor:
        """Return X as rows that hold a channel and then the active input dimensions."""
        if self.output_dims is None:
            return self._rows(X)
        if self.active_dims is None:
            return X
        active_inputs = self._rows(X[:, 1:])[:, 1:]
        return torch.cat([X[:, :1], active_inputs], 1)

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
    """This base flattens nested sums and products, because MOGPTK's (a + b) + c raises."""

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
    """Return the kernels, with each one of the class `kind` replaced by its parts."""
    return [part for k in kernels for part in (k.kernels if isinstance(k, kind) else [k])]


class Component(WholeState, TermsKernel):
    """This is a spectral component for one output.

    In the notation of `Terms`, `weight` () is A, `mean` (D,) is μ in cycles, `variance` (D,) is S,
    `lengthscale` () is the window's inverse width l, and `center` (D,) is c. The components of one
    window share the last two.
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
        self.envelope = envelope
        self.windowed = windowed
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
            self.envelope = ENVELOPES[int(kind[0])]
            self.windowed = bool(kind[1])

    def terms(self) -> Terms[Tensor]:
        return stack_terms([self])

    def start_at(self, terms: Terms[Array], k: int, step: Array) -> None:
        """Initialise the hyperparameters that are not frozen from component k of `terms`.

        `step` (D,) is the natural size of an optimiser's step in the window's centre.
        """
        self.envelope = ENVELOPES[terms.envelope[k]]
        channels = slice(None) if self.lengthscale.ndim else 0
        bandwidth = np.sqrt(terms.variance[k, channels])
        self.mean.start_at(terms.frequency[k, channels] / math.tau, 0.3 * bandwidth / math.tau)
        self.variance.start_at(terms.variance[k, channels])
        sharpness = np.abs(terms.sharpness[k])
        if self.lengthscale.train:
            self.lengthscale.start_at(sharpness[channels, 0])
            if sharpness[0, 0] > 0:
                self.aspect = Parameter.to_tensor(sharpness[0] / sharpness[0, 0])
        self.center.start_at(terms.center[k], step)
        self.hold = Parameter.to_tensor(terms.hold[k])
        set_volatility(self)
        set_buffer(self, "season", terms.season[k] if terms.seasonal[k] else None)
        set_buffer(self, "span", terms.span[k] if terms.confined[k] else None)
        set_buffer(self, "event", terms.event[k] if terms.bursts[k] else None)
        set_buffer(self, "regularised", None)
        self._start_channels(terms, k)

    def _start_channels(self, terms: Terms[Array], k: int) -> None:
        """Initialise the hyperparameters that relate the channels to each other."""
        self.weight.start_at(abs(terms.amplitude[k, 0]))


class _Correlated(Component, gpr.MultiOutputKernel):
    """This is a multi-output component with a cross-correlation matrix between its channels."""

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
    """This is a one-output component in a linear model of coregionalisation.

    The channels see it through their signed `weight` (M,) and their `correlation` ρ (M, M).
    """

    def _add_weight(self, shape: tuple[int, ...]) -> None:
        self.weight = Parameter(torch.ones(self._channels))

    def _start_channels(self, terms: Terms[Array], k: int) -> None:
        amplitude = terms.amplitude[k]
        self.weight.start_at(amplitude, np.where(amplitude != 0, np.abs(amplitude), 1.0))
        self.correlation.start_at(terms.coupling[k])


class MOHSMComponent(_Correlated):
    """This component has a row per channel in every hyperparameter but `center`.

    It adds the `delay` θ (M, D), the `phase` φ (M,) in radians and the `correlation` ρ (M, M).
    """

    def __init__(self, output_dims: int, learn_correlation: bool, *args: Any) -> None:
        super().__init__(output_dims, learn_correlation, *args, shape=(output_dims,))
        self.delay = Parameter(torch.zeros(output_dims, self.input_dims), train=output_dims > 1)
        self.phase = Parameter(torch.zeros(output_dims), train=output_dims > 1)

    def _start_channels(self, terms: Terms[Array], k: int) -> None:
        self.weight.start_at(np.abs(terms.amplitude[k]))
        rms_frequency = np.sqrt(terms.variance[k] + terms.frequency[k] ** 2)
        self.delay.start_at(terms.delay[k], 0.03 / rms_frequency)
        self.phase.start_at(terms.phase[k] + np.pi * (terms.amplitude[k] < 0), 0.5)
        self.correlation.start_at(terms.coupling[k])


def stack_terms(components: Sequence[Component]) -> Terms[Tensor]:
    """Return the terms of components of one class, in as few tensor operations as possible."""
    first = components[0]
    K = len(components)
    M = first.output_dims or 1
    D = first.input_dims

    def stacked(name: str, *shape: int, absent: float = 0.0) -> Tensor:
        """Return one hyperparameter of all components as (K, M, *shape), or `absent` throughout."""
        if not hasattr(first, name):
            return first.aspect.new_full((K, M, *shape), absent)
        values = Parameter.stack([getattr(component, name) for component in components])
        return values if values.shape == (K, M, *shape) else values[:, None].expand(K, M, *shape)

    envelope = torch.tensor(
        [ENVELOPES.index(c.envelope) for c in components], device=first.aspect.device
    )
    frequency = math.tau * stacked("mean", D)
    if any(c.envelope != ENVELOPES[GAUSSIAN] for c in components):
        # A Matérn envelope is valid only if all channels share one frequency.
        is_gaussian = (envelope == GAUSSIAN)[:, None, None]
        frequency = torch.where(is_gaussian, frequency, frequency.mean(1, keepdim=True))
    aspect = torch.stack([c.aspect if c.windowed else 0.0 * c.aspect for c in components])
    if hasattr(first, "swell"):
        volatility = torch.stack([c.swell for c in components])
        knots = torch.stack([c.knots for c in components])
    else:
        volatility = aspect.new_zeros(K, M, 0)
        knots = aspect.new_zeros(K, 0)

    def optional_buffer(name: str, size: int) -> Tensor:
        return torch.stack([c._buffers.get(name, aspect.new_zeros(size)) for c in components])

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
        volatility=volatility,
        knots=knots,
        season=optional_buffer("season", 2),
        span=optional_buffer("span", 4),
        event=optional_buffer("event", 2),
    )
