"""A MOGPTK parameter that reads back what was assigned, freezes, and trains in natural units."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, SupportsIndex

import torch
from mogptk import gpr
from torch import Tensor

from .._base.types import Array, Values

# exp() of this is exactly zero, so a value can sit on its bound with a finite raw number.
_RAW_LIMIT = 1000.0


class Parameter(gpr.Parameter):
    """value = origin + unit · raw if unbounded, bound ± exp(raw) with one bound, else a sigmoid.

    Optimisers move the raw number, so a learning rate means the same in any units of x and y.
    """

    _name: str | None
    lower: Tensor | None
    upper: Tensor | None
    prior: torch.distributions.Distribution | None
    origin: Tensor
    unit: Tensor

    def __new__(cls, value: Values, lower: Values | None = None, train: bool = True) -> "Parameter":
        start = cls.to_tensor(value)
        self = torch.nn.Parameter.__new__(cls, torch.zeros_like(start))
        self._name = self.lower = self.upper = self.prior = self.transform = None
        self.pegged_parameter = self.pegged_transform = None
        self.origin, self.unit = torch.zeros_like(start), torch.ones_like(start)
        self.num_parameters = start.numel()
        self.assign(start, lower=lower, train=train)
        return self

    @property
    def train(self) -> bool:
        return bool(self.requires_grad)

    @train.setter
    def train(self, value: bool) -> None:
        self.requires_grad_(bool(value))

    @property
    def constrained(self) -> Tensor:
        if self.pegged_parameter is not None:
            return super().constrained
        return self._from_raw(self, self.lower, self.upper, self.origin, self.unit)

    @staticmethod
    def _from_raw(raw: Tensor, lower: Any, upper: Any, origin: Any, unit: Any) -> Tensor:
        if lower is None and upper is None:
            return torch.addcmul(origin, unit, raw)
        if upper is None:
            return lower + raw.exp()
        if lower is None:
            return upper - raw.exp()
        return lower + (upper - lower) * raw.sigmoid()

    @staticmethod
    def stack(parameters: Sequence["Parameter"]) -> Tensor:
        """The values of parameters of one class. One transform for all keeps the graph small."""
        first, kinds = parameters[0], {(p.lower is None, p.upper is None) for p in parameters}
        if len(kinds) > 1 or any(p.pegged for p in parameters):
            return torch.stack([p() for p in parameters])
        unbounded = kinds == {(True, True)}
        constants = [
            torch.stack([getattr(p, name) for p in parameters]) if needed else None
            for name, needed in (
                ("lower", first.lower is not None),
                ("upper", first.upper is not None),
                ("origin", unbounded),
                ("unit", unbounded),
            )
        ]
        return first._from_raw(torch.stack(list(parameters)), *constants)

    def _to_raw(self, value: Tensor) -> Tensor:
        if self.lower is None and self.upper is None:
            self.origin = value.clone()
            return torch.zeros_like(value)
        above = 0.0 if self.lower is None else (value - self.lower).clamp_min(0.0).log()
        below = 0.0 if self.upper is None else (self.upper - value).clamp_min(0.0).log()
        raw: Any = below if self.lower is None else above - below
        return raw.nan_to_num(0.0, _RAW_LIMIT, -_RAW_LIMIT)

    def _shaped(self, given: Values, what: str) -> Tensor:
        value = self.to_tensor(given).detach()
        if value.isnan().any() or (what == "value" and value.isinf().any()):
            raise ValueError(f"{self._name}: the {what} must be finite")
        if value.ndim and value.squeeze().shape != self.data.squeeze().shape:
            raise ValueError(
                f"{self._name}: the {what} has shape {tuple(value.shape)}, not {tuple(self.shape)}"
            )
        return value.reshape(self.shape) if value.ndim else value.expand(self.shape).clone()

    def assign(
        self,
        value: Values | None = None,
        name: str | None = None,
        lower: Values | None = None,
        upper: Values | None = None,
        prior: torch.distributions.Distribution | None = None,
        train: bool | None = None,
    ) -> None:
        """Change what is given and keep the rest. As in MOGPTK, bounds clip the value."""
        if value is not None or lower is not None or upper is not None:
            value = self._shaped(self() if value is None else value, "value")
            lower = self.lower if lower is None else self._shaped(lower, "lower bound")
            upper = self.upper if upper is None else self._shaped(upper, "upper bound")
            if lower is not None and upper is not None and (upper < lower).any():
                raise ValueError(f"{self._name}: the lower bound is above the upper bound")
            self.lower, self.upper = lower, upper
            self.data = self._to_raw(value)
            if self.pegged:
                self.pegged_parameter = self.pegged_transform = None
                self.train = True
        if name is not None:
            self._name = ".".join([*(self._name or "").split(".")[:-1], name])
        if prior is not None:
            self.prior = prior
        if train is not None:
            self.train = train

    def start_at(self, value: Values, unit: Values | None = None) -> None:
        """Take a start value, and the size of a natural step, unless frozen or pegged."""
        if not self.train:
            return
        start = self._shaped(value, "value")
        if self.upper is not None or (self.lower is not None and self.lower.any()):
            # On a bound of the user's the gradient would vanish, so stay a little inside.
            bounds = [bound for bound in (self.lower, self.upper) if bound is not None]
            room = 0.01 * (
                bounds[-1] - bounds[0] if len(bounds) == 2 else (start - bounds[0]).abs()
            )
            low, high = self.lower, self.upper
            start = start if low is None else torch.where(start <= low, low + room, start)
            start = start if high is None else torch.where(start >= high, high - room, start)
        self.assign(start)
        if unit is not None:
            self.unit = self._shaped(unit, "value")

    def clone(self, **options: Any) -> Any:
        return torch.Tensor.clone(self, **options) if options else copy.deepcopy(self)

    def __deepcopy__(self, memo: dict[int, object]) -> "Parameter":
        memo[id(self)] = result = _blank(type(self), self.data.clone(), self.requires_grad)
        result.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return result

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        return _blank, (type(self), self.data, self.requires_grad), self.__dict__

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)


def _blank(kind: type, raw: Tensor, requires_grad: bool) -> Any:
    return torch.nn.Parameter.__new__(kind, raw, requires_grad)


class Correlation(Parameter):
    """A correlation matrix FFᵀ, where F is the raw matrix with its rows scaled to length one."""

    @staticmethod
    def _from_raw(raw: Tensor, lower: Any, upper: Any, origin: Any, unit: Any) -> Tensor:
        rows = raw / torch.linalg.vector_norm(raw, dim=-1, keepdim=True)
        # Not a matrix product: that wakes torch's threads, which then spin against BLAS's.
        return (rows[..., None, :] * rows[..., None, :, :]).sum(-1)

    def slow_down(self, factor: float) -> None:
        """Keep the value, and have an optimiser's step change it `factor` times as much."""
        if self.train:
            self.data /= factor  # longer rows turn less for the same step

    def _to_raw(self, value: Tensor) -> Tensor:
        if self.lower is not None or self.upper is not None:
            self.lower = self.upper = None
            raise ValueError(f"{self._name}: a correlation matrix takes no bounds")
        roots, basis = torch.linalg.eigh(value.double())
        slack = torch.finfo(value.dtype).eps ** 0.5 * len(value)
        if (
            max((value - value.T).abs().max(), (value.diagonal() - 1).abs().max(), -roots[0])
            > slack
        ):
            raise ValueError(
                f"{self._name}: the matrix must be symmetric and positive semi-definite, "
                "with ones on its diagonal"
            )
        self.num_parameters = len(value) * (len(value) - 1) // 2
        return ((basis * roots.clamp_min(0.0).sqrt()) @ basis.T).to(value.dtype)


def set_volatility(
    module: torch.nn.Module, swell: Array | None = None, knots: Array | None = None
) -> None:
    """Give a component or the noise a curve (M, G) for its logarithmic size, or take it away."""
    set_buffer(module, "swell", swell)
    set_buffer(module, "knots", knots)


def set_buffer(module: torch.nn.Module, name: str, value: Array | None) -> None:
    """For what only some fits have. None takes it away."""
    if value is not None:
        module.register_buffer(name, Parameter.to_tensor(value))
    elif hasattr(module, name):
        delattr(module, name)


def all_parameters(module: torch.nn.Module) -> list[gpr.Parameter]:
    """`module.parameters()`, without building their names."""
    found = {id(p): p for part in module.modules() for p in part._parameters.values()}
    return [parameter for parameter in found.values() if parameter is not None]


def trainable(module: torch.nn.Module) -> list[gpr.Parameter]:
    """MOGPTK's own parameters record `train=False` without acting on it."""
    return [p for p in module.parameters() if p.requires_grad and getattr(p, "train", True)]


@contextmanager
def precision(dtype: torch.dtype) -> Iterator[None]:
    """MOGPTK casts every input to its current setting, so that must be the model's own."""
    config, before = gpr.config, gpr.config.dtype
    if dtype == before:
        yield
        return
    config.dtype = dtype
    try:
        yield
    finally:
        config.dtype = before
