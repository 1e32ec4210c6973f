"""These MOGPTK parameters keep what is assigned, can be frozen, and train in natural units."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, SupportsIndex

import torch
from mogptk import gpr
from torch import Tensor

from .._base.types import Array, Values

# exp(−1000) is exactly zero, so a value can sit on its bound with a finite raw number.
MAX_RAW_VALUE = 1000.0


class Parameter(gpr.Parameter):
    """A hyperparameter is stored as an unconstrained raw number.

    Its value is origin + unit · raw without bounds, bound ± exp(raw) with one bound, and a sigmoid
    of the raw number between two.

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
        """Return the constrained value of a raw number."""
        if lower is None and upper is None:
            return torch.addcmul(origin, unit, raw)
        if upper is None:
            return lower + raw.exp()
        if lower is None:
            return upper - raw.exp()
        return lower + (upper - lower) * raw.sigmoid()

    @staticmethod
    def stack(parameters: Sequence["Parameter"]) -> Tensor:
        """Return the stacked values of parameters of one class.

        Where it can, one transform serves them all, which keeps the autograd graph small.
        """
        first = parameters[0]
        kinds = {(p.lower is None, p.upper is None) for p in parameters}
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
        """Return the raw number for a value. Without bounds, the value becomes the origin."""
        if self.lower is None and self.upper is None:
            self.origin = value.clone()
            return torch.zeros_like(value)
        above = 0.0 if self.lower is None else (value - self.lower).clamp_min(0.0).log()
        below = 0.0 if self.upper is None else (self.upper - value).clamp_min(0.0).log()
        raw: Any = below if self.lower is None else above - below
        return raw.nan_to_num(0.0, MAX_RAW_VALUE, -MAX_RAW_VALUE)

    def _shaped(self, given: Values, what: str) -> Tensor:
        """Return a value or a bound in the parameter's shape, or raise an error about `what`."""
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
        """Set the initial value and the size of a natural step, unless frozen or pegged."""
        if not self.train:
            return
        start = self._shaped(value, "value")
        if self.upper is not None or (self.lower is not None and self.lower.any()):
            # On a bound of the user's the gradient would vanish, so stay a little inside.
            bounds = [bound for bound in (self.lower, self.upper) if bound is not None]
            if len(bounds) == 2:
                margin = 0.01 * (bounds[1] - bounds[0])
            else:
                margin = 0.01 * (start - bounds[0]).abs()
            if self.lower is not None:
                start = torch.where(start <= self.lower, self.lower + margin, start)
            if self.upper is not None:
                start = torch.where(start >= self.upper, self.upper - margin, start)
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
    """Return a parameter without its attributes, for copying and unpickling."""
    return torch.nn.Parameter.__new__(kind, raw, requires_grad)


class Correlation(Parameter):
    """This is a correlation matrix FFᵀ, where F is the raw matrix with rows of unit length."""

    @staticmethod
    def _from_raw(raw: Tensor, lower: Any, upper: Any, origin: Any, unit: Any) -> Tensor:
        rows = raw / torch.linalg.vector_norm(raw, dim=-1, keepdim=True)
        # A matrix product would wake torch's threads, which then spin against BLAS's.
        return (rows[..., None, :] * rows[..., None, :, :]).sum(-1)

    def slow_down(self, factor: float) -> None:
        """Keep the value, and have an optimiser's step change it `factor` times as much."""
        if self.train:
            self.data /= factor  # Longer rows turn less for the same step.

    def _to_raw(self, value: Tensor) -> Tensor:
        if self.lower is not None or self.upper is not None:
            self.lower = self.upper = None
            raise ValueError(f"{self._name}: a correlation matrix takes no bounds")
        eigenvalues, eigenvectors = torch.linalg.eigh(value.double())
        tolerance = torch.finfo(value.dtype).eps ** 0.5 * len(value)
        asymmetry = (value - value.T).abs().max()
        diagonal_error = (value.diagonal() - 1).abs().max()
        if max(asymmetry, diagonal_error, -eigenvalues[0]) > tolerance:
            raise ValueError(
                f"{self._name}: the matrix must be symmetric and positive semi-definite, "
                "with ones on its diagonal"
            )
        self.num_parameters = len(value) * (len(value) - 1) // 2
        return ((eigenvectors * eigenvalues.clamp_min(0.0).sqrt()) @ eigenvectors.T).to(value.dtype)


def set_volatility(
    module: torch.nn.Module, swell: Array | None = None, knots: Array | None = None
) -> None:
    """Give a component or the noise a log amplitude (M, G) at the knots. None removes it."""
    set_buffer(module, "swell", swell)
    set_buffer(module, "knots", knots)


def set_buffer(module: torch.nn.Module, name: str, value: Array | None) -> None:
    """Register a buffer that only some fits have, or remove it if the value is None."""
    if value is not None:
        module.register_buffer(name, Parameter.to_tensor(value))
    elif hasattr(module, name):
        delattr(module, name)


def all_parameters(module: torch.nn.Module) -> list[gpr.Parameter]:
    """Return `module.parameters()`, without the cost of building their names."""
    by_id = {id(p): p for part in module.modules() for p in part._parameters.values()}
    return [parameter for parameter in by_id.values() if parameter is not None]


def trainable(module: torch.nn.Module) -> list[gpr.Parameter]:
    """Return the parameters that are not frozen.

    MOGPTK's parameters record `train=False` without acting on it, so that flag is checked too.
    """
    return [p for p in module.parameters() if p.requires_grad and getattr(p, "train", True)]


@contextmanager
def precision(dtype: torch.dtype) -> Iterator[None]:
    """Set MOGPTK's global dtype to the model's for a while, since MOGPTK casts all inputs to it."""
    config = gpr.config
    before = config.dtype
    if dtype == before:
        yield
        return
    config.dtype = dtype
    try:
        yield
    finally:
        config.dtype = before
