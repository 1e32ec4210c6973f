"""This module maximises the likelihood with torch's optimisers, and recovers from failures."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from mogptk import gpr
from torch import Tensor
from torch.optim import Optimizer

from .._base.errors import TrainingError
from .._kernels.parameter import trainable

_OPTIMISERS: dict[str, Callable[..., Any]] = {
    "adam": torch.optim.Adam,
    "sgd": torch.optim.SGD,
    "adagrad": torch.optim.Adagrad,
    **dict.fromkeys(("lbfgs", "l-bfgs", "lbfgsb", "l-bfgs-b"), torch.optim.LBFGS),
}
PROGRESS_INTERVAL_SECONDS = 10.0  # A verbose run prints at most one line in this time.

Penalty = Callable[[], Tensor]  # It returns a negative log prior at the present values.


class Step(NamedTuple):
    """A step records the elapsed time, the loss and the user's error measure."""

    seconds: float
    loss: float
    error: float


def checked_loss(
    solver: gpr.Model, parameters: list[gpr.Parameter], penalty: Penalty | None = None
) -> float:
    """Return the loss with any penalty, and leave its gradient on the parameters.

    A TrainingError is raised unless both are finite.
    """
    solver.zero_grad(set_to_none=True)
    try:
        loss = solver.forward() if penalty is None else solver.forward() + penalty()
    except TrainingError:
        raise
    except gpr.CholeskyException as error:
        raise TrainingError(f"the covariance could not be factored ({error})") from None
    except ValueError as error:  # torch's priors raise this outside their support.
        raise TrainingError(f"the loss could not be computed ({error})") from error
    if loss.requires_grad:
        loss.backward()
    gradients = [p.grad.reshape(-1) for p in parameters if p.grad is not None]
    if not torch.cat([loss.detach().reshape(1), *gradients]).isfinite().all():
        raise TrainingError(
            "the loss or its gradient is not finite. Lower the learning rate, or use fit()"
        )
    return float(loss.detach())


class Training:
    """This is one training run. `records` holds each step, also after a failure."""

    def __init__(
        self,
        solver: gpr.Model,
        error: Callable[[], float] | None,
        verbose: bool,
        penalty: Penalty | None = None,
    ) -> None:
        self.solver = solver
        self.penalty = penalty
        self.error = error
        self.verbose = verbose
        self.parameters = trainable(solver)
        # torch's line search cannot clone MOGPTK's parameters, so it gets views of their memory.
        self.aliases = [p.data.detach().requires_grad_() for p in self.parameters]
        self.last_good = [alias.detach().clone() for alias in self.aliases]
        self.records: list[Step] = []
        self._start_time = time.perf_counter()
        self._next_print_time = 0.0

    def optimiser(self, method: str, iters: int, options: dict[str, Any]) -> Optimizer | None:
        """Return the optimiser, or None if all is frozen. Bad arguments raise before any change."""
        optimiser_class = _OPTIMISERS.get(str(method).lower())
        if optimiser_class is None:
            raise ValueError(f"method must be LBFGS, Adam, SGD or AdaGrad, not {method!r}")
        if optimiser_class is torch.optim.LBFGS:
            options = {"max_iter": iters, "line_search_fn": "strong_wolfe", **options}
        return optimiser_class(self.aliases, **options) if self.aliases else None

    def run(self, optimiser: Optimizer | None, iters: int) -> None:
        """Optimise for `iters` steps. On a failure, restore the last accepted values and raise."""
        try:
            if isinstance(optimiser, torch.optim.LBFGS):
                self._line_search(optimiser, optimiser.defaults["line_search_fn"] is not None)
            elif optimiser is not None:
                for _ in range(iters):
                    self._accept(self._evaluate())
                    optimiser.step()
            self._accept(self._evaluate(), last=True)
        except TrainingError as error:
            self._restore()
            raise TrainingError(
                f"training stopped at step {len(self.records)}: {error}. "
                "The model keeps its last good values."
            ) from None
        except BaseException:
            self._restore()
            raise

    def _line_search(self, optimiser: torch.optim.LBFGS, can_step_back: bool) -> None:
        """Run L-BFGS, and end at the best point. A point that fails is given a high loss."""

        def closure() -> float:
            try:
                loss = self._evaluate()
            except TrainingError:
                if not (can_step_back and self.records):
                    raise
                optimiser.zero_grad()
                return self.records[-1].loss + 1e4
            if not self.records or loss <= self.records[-1].loss:
                self._accept(loss)
            return loss

        optimiser.step(closure)
        self._restore()

    def _evaluate(self) -> float:
        """Return the loss, and hand its gradient to the tensors that the optimiser sees."""
        loss = checked_loss(self.solver, self.parameters, self.penalty)
        for alias, parameter in zip(self.aliases, self.parameters, strict=True):
            alias.grad = parameter.grad
        return loss

    def _accept(self, loss: float, last: bool = False) -> None:
        """Record a step, and keep the present values as those to restore."""
        self.last_good = [alias.detach().clone() for alias in self.aliases]
        elapsed = time.perf_counter() - self._start_time
        error = self.error() if self.error else float("nan")
        if self.verbose and (last or elapsed >= self._next_print_time):
            self._next_print_time = elapsed + PROGRESS_INTERVAL_SECONDS
            shown = f"  error={error:12g}" if self.error else ""
            print(f"  step {len(self.records):5d}  {elapsed:7.1f} s  loss={loss:12g}{shown}")
        self.records.append(Step(elapsed, loss, error))

    def _restore(self) -> None:
        alias: Tensor
        for alias, last_good in zip(self.aliases, self.last_good, strict=True):
            alias.data.copy_(last_good)
