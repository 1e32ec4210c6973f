"""From the components or the spans of time that a user names to the pieces of the kernel."""

from numbers import Integral
from typing import Any

import numpy as np

from .._base.errors import warn
from .._base.types import Array
from .._inference.summands import ChosenWindows, Summand
from .._kernels.mixtures import bank_of, has_terms, mixtures_in
from .._pipeline.context import ModelView
from .._tables.dataset.points import read_inputs
from .components import components, learned_terms, regime_ends


class Pieces:
    """The kernel as a list of its components, followed by the windows of any bank.

    A choice among them is a mask over that list.
    """

    def __init__(self, model: ModelView) -> None:
        if not has_terms(model.gpr.kernel):
            raise ValueError(
                "components and spans need the model's own kernel in its valid form, "
                "but bands work with any"
            )
        self.model, self.terms = model, learned_terms(model)
        self.term_count = len(self.terms.envelope)
        # Where each channel has its own mixture, a number stands for a component of each.
        mixtures = mixtures_in(model.gpr.kernel)
        self.numbers = np.concatenate([np.arange(len(mixture)) for mixture in mixtures])
        self.active = np.ones(self.term_count, bool)
        self.table, self.bank = components(model), None
        if (bank := bank_of(model.gpr.kernel)) is not None:
            self.bank = bank.numeric
            self.active = np.append(bank.kept.cpu().numpy() != 0, np.ones(self.bank.count, bool))
            groups = self.table[self.table["kind"] == "window"].drop_duplicates("component")
            sizes = np.diff(groups["window"].to_numpy(), append=self.bank.count)
            self.numbers = np.append(self.numbers, groups["component"].to_numpy().repeat(sizes))

    def numbered(self, name: str, numbers: Any) -> Array:
        """Return the mask of the pieces that have these numbers in `components()`."""
        numbers = list(numbers) if np.iterable(numbers) else [numbers]
        is_whole = [isinstance(each, Integral) and not isinstance(each, bool) for each in numbers]
        if not numbers or not all(is_whole):
            raise ValueError(
                f"part {name!r} must list one or more numbers from the column 'component' of "
                f"components(), not {numbers!r}"
            )
        for number in sorted(set(numbers) - set(self.numbers[self.active].tolist())):
            kinds = self.table.loc[self.table["component"] == number, "kind"].tolist()
            if not kinds:
                last = self.table["component"].max()
                raise ValueError(f"there is no component {number}: they run from 0 to {last}")
            if kinds[0] == "prior":
                raise ValueError(
                    f"the windows have replaced component {number}, which has the kind 'prior': "
                    "choose rows of the kind 'window', or give bands or spans"
                )
            raise ValueError(
                f"component {number} is a {kinds[0]}, which is no part of the kernel: "
                "decompose() gives the steps and the responses"
            )
        return np.isin(self.numbers, numbers) & self.active

    def within(self, name: str, span: Any) -> Array:
        """Return the mask of the pieces that belong to a span of time, which excludes its end.

        Those are the bank's windows that are centred in it, and the components that are centred in
        it and are no wider than it.
        """
        start, end = self._ends(name, span)
        centres, widths = self._centres_and_widths()
        chosen = self.active & (start <= centres) & (centres < end)
        data_times = self.model.gpr.X[:, 1].cpu().numpy()
        length = min(end, data_times.max()) - max(start, data_times.min())
        chosen[: self.term_count] &= widths <= length
        if not chosen.any():
            raise ValueError(
                f"span {name!r} holds none of the kernel's windows, whose centres and widths "
                "components() lists. A steady signal has no parts in time, but it has bands"
            )
        if chosen[self.term_count :].any() and self.bank is not None:
            window_length = self.bank.length * self.bank.placement.step
            if length < window_length:
                warn(
                    f"span {name!r} has only {length / window_length:.0%} of the length of one of "
                    "the kernel's windows, so its part reaches well beyond it"
                )
        return chosen

    def _ends(self, name: str, span: Any) -> tuple[float, float]:
        """Return a span's start and end on the common clock. None leaves an end open."""
        dataset, clock = self.model.dataset, self.model._clock
        times = list(span) if np.iterable(span) and not isinstance(span, str) else []
        if len(times) != 2:
            raise ValueError(f"span {name!r} must be (start, end), not {span!r}")
        ends = [-np.inf, np.inf]
        for side, time in enumerate(times):
            if time is not None:
                try:
                    inputs = read_inputs(dataset, clock, {0: [time]})[0]
                except ValueError as error:
                    cause = str(error).partition(": ")[2]
                    raise ValueError(f"span {name!r} cannot be read as times: {cause}") from None
                ends[side] = clock.to_common(0, inputs).item()
        if not ends[0] < ends[1]:
            raise ValueError(f"span {name!r} must start before it ends, not {span!r}")
        return ends[0], ends[1]

    def _centres_and_widths(self) -> tuple[Array, Array]:
        """Return every piece's centre, and every component's width, in its strongest channel."""
        terms = self.terms
        strongest = np.arange(self.term_count), np.abs(terms.amplitude).argmax(1), 0
        centres = terms.center[:, 0] - terms.delay[strongest]
        with np.errstate(divide="ignore"):
            widths = 1.0 / np.abs(terms.sharpness[strongest])
        begin, end = regime_ends(terms).T
        centres = np.where(terms.confined, (begin + end) / 2, centres)
        widths = np.where(terms.confined, (end - begin) / 2, widths)
        if self.bank is not None:
            placement = self.bank.placement
            centres = np.append(
                centres, placement.times(placement.hop * np.arange(self.bank.count))
            )
        return centres, widths

    def summand(self, chosen: Array) -> Summand:
        """Return the covariance of the pieces in a mask."""
        of_terms, of_bank = np.split(chosen, [self.term_count])
        terms = self.terms.select(np.flatnonzero(of_terms)) if of_terms.any() else None
        if self.bank is None or not of_bank.any():
            return Summand(terms)
        return Summand(terms, ChosenWindows(self.bank, of_bank))
