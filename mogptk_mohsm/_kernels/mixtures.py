"""The kernels in this module are sums of spectral components over P windows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from mogptk import gpr
from torch import Tensor

from .._base.terms import Terms, concatenate
from .._base.types import Array
from . import evaluate, reference
from .bank import BUFFERS, WindowBank
from .component import Component, LMCComponent, MOHSMComponent, TermsKernel, stack_terms
from .published import PublishedComponent

T = TypeVar("T")
Counts = int | Sequence[int]


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return the option `name` as an int, or raise unless it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def component_counts(P: int | None, Q: Counts | None) -> list[int]:
    """Return the number of components in each window."""
    P = None if P is None else whole_number("P", P)
    if Q is None or not hasattr(Q, "__len__"):
        count = 1 if Q is None else whole_number("Q", Q)
        return [count] * (P or 1)
    counts = [whole_number("each count in Q", count) for count in Q]  # type: ignore[union-attr]
    if not counts or P not in (None, len(counts)):
        raise ValueError(f"Q must list one count per window: it has {len(counts)}, and P is {P}")
    return counts


class Layout(NamedTuple):
    """A layout is a mixture's structure, under the names that the kernels' constructors use."""

    Q: list[int]
    windows: list[bool]
    envelope: list[str]


def _broadcast_option(name: str, value: T | Sequence[T], count: int) -> list[T]:
    """Return `count` values for the option `name`, repeating a single value."""
    values = list(value) if isinstance(value, list | tuple) else [cast(T, value)] * count
    if len(values) != count:
        raise ValueError(f"{name} must be one value or a list of {count}, not of {len(values)}")
    return values


def mixtures_in(kernel: gpr.Kernel) -> list["Mixture"]:
    """Return the mixtures within a kernel, also if the user has combined them with others."""
    return [part for part in kernel.modules() if isinstance(part, Mixture)]


class Mixture(TermsKernel):
    """A mixture is a sum of components. `kernel[k]` is component k, counted window by window."""

    kernels: Any  # a ModuleList of Components
    mixtures = mixtures_in

    def _populate(
        self,
        make: Callable[..., Component],
        P: int | None,
        Q: Counts,
        windows: bool | Sequence[bool],
        envelope: str | Sequence[str],
    ) -> None:
        """Create and name the components, so that those of one window share its hyperparameters."""
        counts = component_counts(P, Q)
        input_dims = whole_number("input_dims", self.input_dims)
        self.counts = counts
        envelopes: list[str] = _broadcast_option("envelope", envelope, sum(counts))
        components: list[Component] = []
        for count, windowed in zip(
            counts, _broadcast_option("windows", windows, len(counts)), strict=True
        ):
            for q in range(count):
                envelope_name = envelopes[len(components)]
                window_of = components[-1] if q else None
                components.append(make(input_dims, envelope_name, bool(windowed), window_of))
        self.kernels = torch.nn.ModuleList(components)
        for name, parameter in self.kernels.named_parameters():
            index, _, field = name.partition(".")
            parameter._name = f"{type(self).__name__}[{index}].{field}"

    @property
    def layout(self) -> Layout:
        windows = [self[sum(self.counts[:p])].windowed for p in range(len(self.counts))]
        return Layout(
            list(self.counts), windows, [component.envelope for component in self.kernels]
        )

    @property
    def window_index(self) -> Array:
        """Return the index of each component's window."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def __getitem__(self, k: int) -> Component:
        return self.kernels[k]

    def __len__(self) -> int:
        return len(self.kernels)

    def iterkernels(self) -> Iterator[gpr.Kernel]:
        yield self
        yield from self.kernels

    def terms(self) -> Terms[Tensor]:
        return stack_terms(list(self.kernels))

    def start_at(self, terms: Terms[Array], step: Array) -> None:
        """Initialise every component from its row of `terms`."""
        for k, component in enumerate(self.kernels):
            component.start_at(terms, k, step)


class HSMKernel(Mixture):
    """This is the harmonizable spectral mixture kernel for one output, at X of (N, input_dims).

        k(x, x′) = Σ a(x) a(x′) exp(−½ τᵀ S τ) cos(μᵀ τ),  a(x) = A exp(−¼ l² ‖x − c‖²)

    Parameters
    ----------
    input_dims : int, default 1
        The number of input dimensions.
    P : int, optional
        The number of windows. Left out, 1 or the length of `Q`.
    Q : int or list of int, default 1
        The components in each window, or a count per window.
    windows : bool, default True
        False gives the stationary limit, with l held at zero.
    envelope : {"gaussian", "matern12", "matern32"}, default "gaussian"
        How a component decays with the lag.
    active_dims : list of int, optional
        The input dimensions that the kernel reads. Left out, all of them.
    """

    def __init__(
        self,
        input_dims: int = 1,
        P: int | None = None,
        Q: Counts = 1,
        *,
        windows: bool | Sequence[bool] = True,
        envelope: str | Sequence[str] = "gaussian",
        active_dims: list[int] | None = None,
    ) -> None:
        super().__init__(input_dims, active_dims)
        self._populate(Component, P, Q, windows, envelope)


class MOHSMKernel(Mixture, gpr.MultiOutputKernel):
    """This multi-output harmonizable spectral mixture is valid for all hyperparameter values.

    With u = x + θᵢ, u′ = x′ + θⱼ and t = u − u′:

        kᵢⱼ(x, x′) = Σ ρᵢⱼ aᵢ(u) aⱼ(u′) mᵢⱼ exp(−½ tᵀ Sᵢⱼ t) cos(μᵢⱼᵀ t + φᵢ − φⱼ)

    X is (N, 1 + input_dims), with channel numbers in its first column, in any order.

    Where the spectrum changes, `fit` adds a kernel of many windows as the attribute `bank`. That
    takes the place of the components which are shorter than a window. They stay in the mixture, as
    the stationary kernel that the windows are shrunk towards.

    Parameters
    ----------
    output_dims : int
        The number of channels.
    input_dims : int, default 1
        The number of input dimensions.
    P : int, optional
        The number of windows. Left out, 1 or the length of `Q`.
    Q : int or list of int, default 1
        The components in each window, or a count per window.
    windows : bool, default True
        False gives the stationary limit, with l held at zero.
    envelope : {"gaussian", "matern12", "matern32"}, default "gaussian"
        How a component decays with the lag.
    learn_correlation : bool, default True
        False holds ρ at all ones, so that each component has rank one, as in the paper.
    form : {"valid", "published"}, default "valid"
        The latter is the paper's formula, which is not a valid covariance.
    active_dims : list of int, optional
        The input dimensions that the kernel reads. Left out, all of them.
    """

    _component: type[Component] = MOHSMComponent

    def __init__(
        self,
        output_dims: int,
        input_dims: int = 1,
        P: int | None = None,
        Q: Counts = 1,
        *,
        windows: bool | Sequence[bool] = True,
        envelope: str | Sequence[str] = "gaussian",
        learn_correlation: bool = True,
        form: str = "valid",
        active_dims: list[int] | None = None,
    ) -> None:
        super().__init__(whole_number("output_dims", output_dims), input_dims, active_dims)
        if form not in ("valid", "published"):
            raise ValueError(f"form must be 'valid' or 'published', not {form!r}")
        self.form = form
        kind: Callable[..., Component] = self._component if form == "valid" else PublishedComponent
        learn = learn_correlation and form == "valid"
        self._populate(lambda *args: kind(output_dims, learn, *args), P, Q, windows, envelope)
        as_printed = all(self.layout.windows) and set(self.layout.envelope) == {"gaussian"}
        if form == "published" and not as_printed:
            raise ValueError("the published form has windows and Gaussian envelopes only")

    def terms(self) -> Terms[Tensor]:
        return super().terms() if self.form == "valid" else self[0].terms()

    def _covariance(self, X1: Tensor, X2: Tensor | None) -> Tensor:
        if (bank := bank_of(self)) is not None:
            return evaluate.covariance(bank.kept_of(self.terms()), X1, X2) + bank.K(X1, X2)
        if self.form == "valid":
            return super()._covariance(X1, X2)
        return reduce(torch.add, (component._covariance(X1, X2) for component in self.kernels))

    def K_diag(self, X1: Tensor) -> Tensor:
        if (bank := bank_of(self)) is not None:
            return reference.diagonal(bank.kept_of(self.terms()), X1) + bank.K_diag(X1)
        if self.form == "valid":
            return super().K_diag(X1)
        return reduce(torch.add, (part.K_diag(self._with_channel(X1)) for part in self.kernels))

    def restore_bank(self, buffers: Mapping[str, Array | Tensor], prefix: str = "") -> None:
        """Give the kernel the bank among these named buffers, if they hold one."""
        names = {name: f"{prefix}bank.{name}" for name in BUFFERS}
        if all(name in buffers for name in names.values()):
            arrays = {
                name: torch.as_tensor(buffers[key]).cpu().numpy() for name, key in names.items()
            }
            self.add_module("bank", WindowBank.from_buffers(arrays))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        if any(name.startswith(f"{prefix}kernels.") for name in state):
            self._modules.pop("bank", None)
        self.restore_bank(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


def bank_of(kernel: gpr.Kernel) -> WindowBank | None:
    """Return the windows that `fit` has added to a kernel, if it has."""
    bank: WindowBank | None = getattr(kernel, "bank", None)
    return bank


class LMCKernel(MOHSMKernel):
    """This coregionalisation kernel is Σ wᵢ wⱼ ρᵢⱼ k(x, x′), over components k of `HSMKernel`."""

    _component = LMCComponent


class IndependentKernel(TermsKernel, gpr.IndependentMultiOutputKernel):
    """Each channel j has an `HSMKernel`, `kernel[j]`, and the channels are independent."""

    mixtures = mixtures_in

    def __init__(self, kernels: list[HSMKernel]) -> None:
        super().__init__(kernels, output_dims=len(kernels))
        self.input_dims = kernels[0].input_dims

    def terms(self) -> Terms[Tensor]:
        return side_by_side([kernel.terms() for kernel in self.kernels])


def side_by_side(channels: Sequence[Terms[Tensor]]) -> Terms[Tensor]:
    """Return the terms of independent channels, joined from each channel's one-output terms."""
    M = len(channels)
    joined = concatenate(channels)
    eye = torch.eye(M, dtype=joined.amplitude.dtype, device=joined.amplitude.device)
    channel_mask = eye[[j for j, terms in enumerate(channels) for _ in terms.envelope]]
    repeated = ("frequency", "variance", "delay", "phase", "sharpness", "volatility")
    return joined._replace(
        amplitude=joined.amplitude * channel_mask,
        coupling=eye.expand(len(channel_mask), M, M),
        **{name: getattr(joined, name).repeat_interleave(M, dim=1) for name in repeated},
    )


def has_terms(kernel: gpr.Kernel) -> bool:
    """Return whether `kernel.terms()` describes the kernel, together with any `bank_of` it."""
    return (
        isinstance(kernel, TermsKernel)
        and type(kernel).K is TermsKernel.K
        and getattr(kernel, "form", "valid") == "valid"
        and kernel.output_dims is not None
        and kernel.active_dims is None
    )
