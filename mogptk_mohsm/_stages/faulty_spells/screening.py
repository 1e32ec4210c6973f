"""Scoring new readings against their predictions, block by block, before the model takes them."""

from dataclasses import replace

import numpy as np

from ..._base.sampling import spacing
from ..._base.types import Array
from ..._pipeline.context import Context
from ..._pipeline.pipeline import Pipeline
from ..._pipeline.stage import Stage
from ..._pipeline.wording import flagged_in_words, listed, moments
from ..flatlines import MIN_DISTINCT_VALUES, Flatlines, constant_runs
from ..level_changes import LevelChanges, change_in_words
from ..unwrapping import Unwrapping
from . import FaultySpells
from .constant import dead_readings, stays_off_zero
from .faults import DEAD, SOUND, Fault
from .predictions import ChannelPrediction, JointPrediction
from .rescaling import Hypotheses, Spell

# A block spans so many sampling steps, or fewer where it would have more than so many points.
_BLOCK_STEPS = 48
_BLOCK_POINTS = 1500
_MIN_BLOCK_STEPS = 8
# The end of the block before is scored again, since a spell may have begun there.
_OVERLAP_SHARE = 0.25
# A channel is screened once the model knows so many of its readings.
_MIN_HISTORY = 20
# A noisy dead sensor stays under this share of the channel's median.
_ZERO_SHARE_OF_MEDIAN = 0.01

# The next limits are in predictive standard deviations. See `Spell` for what they measure.
_MIN_DEPARTURE = 2.0
_MAX_MISFIT = 2.0
# A factor or an offset that could be any number must also start abruptly, and depart further.
_MIN_FREE_ONSET = 4.0
_MIN_FREE_DEPARTURE = 3.0
# It must account for this share of the error that the channel has without its neighbours.
_MIN_SHARE_OF_ERROR = 0.5
# Its misfit may be larger, up to this share of its departure.
_MAX_MISFIT_SHARE = 0.25
# It needs so many readings, or half as many if it may go on. Fewer are a spike, for `Outliers`.
_MIN_FREE_READINGS = 6
# With these log odds, a spell goes on even where it departs little.
_DECISIVE_LOG_ODDS = 5.0
# A neighbour shares a spell if it departs too, by at least this share of the spell's departure.
_MIN_SHARED_RATIO = 0.25

# A spell becomes a change of level after so many days. A power of ten is more often a fault.
_DAYS_TO_LAST = 4
_DAYS_TO_LAST_IF_DECIMAL = 7
# Where x is no date, so many readings count as a day.
_READINGS_PER_DAY = 24
# A spell ends with so many accepted readings in a row.
_READINGS_TO_END = 12
# The size of a change comes from at most so many of its readings.
_MAX_SIZING_READINGS = 200
# Readings that move by less than this share of what is usual come from a sensor that is stuck.
_MIN_LIVELINESS = 0.1


class Screening:
    """The flags and the changes of level of a model that is given further readings.

    `context` has the fitted kernel and all the readings, old and new, but no fitted stages.
    `fitted` is the model as it was. Without `doubts_shifts`, only what is plainly a fault is
    flagged: a constant run, or a power of ten.
    """

    def __init__(self, context: Context, fitted: Context, doubts_shifts: bool) -> None:
        self.context, self.data, self.doubts_shifts = context, context.observations, doubts_shifts
        self.values = np.concatenate([channel.get_train_data()[1] for channel in context.dataset])
        self.rows = [self.data.rows_in_order(j) for j in range(context.channel_count)]
        self.notes: list[str] = []

        old, pipeline = fitted.observations, fitted.pipeline
        old_place = self.data.positions_in(old.readings)
        self.is_pending = old_place < 0
        self.was_rejected = np.isin(old_place, pipeline.rejected)
        self.faults = np.tile(np.array(SOUND), (len(old_place), 1))
        self.is_shared = np.zeros(len(old_place), bool)
        spells = pipeline.get(FaultySpells)
        if spells and (kept := spells.update(self.data, context)):
            self.faults[kept.places], self.is_shared[kept.vouched_for] = kept.faults, True
        self.was_flagged = self.is_flagged
        self.changes = self._uncorrected_changes(fitted)

        channels = range(context.channel_count)
        self.roles = pipeline.roles
        self.drivers = {name for j in channels for name in pipeline.driver_names(j)}
        # `Flatlines` does not watch a channel whose plateaus the user has vouched for.
        watched = flatlines.channels if (flatlines := pipeline.get(Flatlines)) else channels
        self.may_be_flat = {j for j in channels if not context.has_user_transform(j)} - {*watched}
        self.transforming: list[Stage] = []
        for stage in pipeline.without(LevelChanges).stages:
            if isinstance(stage, Unwrapping):  # Its paths must go on through the new readings.
                paths = stage.update(self.data, context).paths
                self.transforming.append(Unwrapping(paths, rejects_glitches=False))
            elif not len(stage.rejected):  # The places of rejected readings are out of date.
                self.transforming.append(stage)

    def _uncorrected_changes(self, fitted: Context) -> Array:
        """Return the changes of level, but for those whose readings were mostly replaced."""
        stage, old = fitted.pipeline.get(LevelChanges), fitted.observations
        if stage is None:
            return np.zeros((0, 4))
        remains = old.positions_in(self.data.readings) >= 0
        since = [(old.channel == j) & (old.time >= first) for j, first, _, _ in stage.changes]
        return stage.changes[[2 * remains[rows].sum() >= rows.sum() for rows in since]]

    @property
    def is_flagged(self) -> Array:
        return np.asarray((self.faults != SOUND).any(1))

    @property
    def is_accepted(self) -> Array:
        return np.asarray(~(self.is_pending | self.is_flagged | self.was_rejected))

    def stages(self) -> tuple[FaultySpells | None, LevelChanges | None]:
        places = np.flatnonzero(self.is_flagged | self.is_shared)
        spells = FaultySpells(self.data.readings[places], self.faults[places], places)
        changes = LevelChanges(self.changes)
        return spells if len(places) else None, changes if len(self.changes) else None

    def run(self) -> None:
        """Screen all new readings in order of time, and leave the solver as it was."""
        time = self.data.time
        steps = np.clip(_BLOCK_POINTS // len(self.rows), _MIN_BLOCK_STEPS, _BLOCK_STEPS)
        span = (steps - 0.5) * spacing(self.data.channel, self.data.X[:, 1:])[0]
        while self.is_pending.any():
            start = time[self.is_pending].min()
            is_new = self.is_pending & (time <= start + span)
            in_window = (time >= start - _OVERLAP_SHARE * span) & (time <= time[is_new].max())
            self._screen(in_window & ~self.is_flagged, is_new)
            self.is_pending &= ~is_new
            for j in np.unique(self.data.channel[is_new & self.is_flagged]).tolist():
                self._take_up_if_lasting(j)
        self.context.exact_solver.observe(self.data.X, self.data.y, self.data.known_variance)
        places = np.flatnonzero(self.is_flagged & ~self.was_flagged)
        reasons = [Fault(*numbers).reason for numbers in self.faults[places]]
        self.notes += flagged_in_words(self.context, places, reasons)

    def _predicted(self, is_asked: Array) -> JointPrediction:
        spells, changes = self.stages()
        # `Effects` reads the flags, to keep a faulty channel from driving another.
        stages = tuple(filter(None, (spells, changes, *self.transforming)))
        context = replace(self.context, pipeline=Pipeline(stages, self.data))
        known, asked = np.flatnonzero(self.is_accepted & ~is_asked), np.flatnonzero(is_asked)
        return JointPrediction(context, self.data, self.values, known, asked)

    def _screen(self, in_window: Array, is_new: Array) -> None:
        """Flag the faulty readings in a window of time, the plainest faults first."""
        channel = self.data.channel
        counts = np.bincount(channel[self.is_accepted & ~in_window], minlength=len(self.rows))
        screened = [j for j in np.unique(channel[is_new]).tolist() if counts[j] >= _MIN_HISTORY]
        # An angle and a meter jump by nature.
        screened = [j for j in screened if self.roles.get(j) not in ("angle", "meter")]
        if not screened:
            return
        prediction = self._predicted(in_window)
        # A driver comes first, since its fault would pass for one of the channels that it drives.
        driving = [j for j in screened if self.context.labels[j] in self.drivers]
        for group in (driving, [j for j in screened if j not in driving]):
            for j in group:
                self._flag_plain_faults(j, prediction)
            while group and self._flag_given_neighbours(group, prediction):
                pass
            if group is driving and driving and (in_window & self.is_flagged).any():
                prediction = self._predicted(in_window)

    def _alone(self, j: int, prediction: JointPrediction) -> ChannelPrediction | None:
        is_used = ~self.is_flagged & (self.data.channel == j)
        return prediction.by_channel(is_used, given_neighbours=False).get(j)

    def _flag_plain_faults(self, j: int, prediction: JointPrediction) -> None:
        """Flag what is a fault whatever the neighbours do, as all sensors may fail at once."""
        self._flag_constant_runs(j, prediction, self.values)
        while alone := self._alone(j, prediction):
            spell = self._best_spell(j, alone)
            if not (spell.fault.is_decimal and self._is_fault(spell)):
                break
            self._flag(alone, spell)
        history = self.values[self.rows[j][self.is_accepted[self.rows[j]]]]
        if stays_off_zero(history):
            is_tiny = np.abs(self.values) < _ZERO_SHARE_OF_MEDIAN * abs(np.median(history))
            self._flag_constant_runs(j, prediction, np.where(is_tiny, 0.0, self.values))

    def _flag_constant_runs(self, j: int, prediction: JointPrediction, values: Array) -> None:
        alone = self._alone(j, prediction)
        if alone is None or j in self.may_be_flat:
            return
        rows = self.rows[j]
        starts, lengths = constant_runs(values[rows])
        run = np.full(len(values), -1)
        run[rows] = np.repeat(np.arange(len(starts)), lengths)
        accepted = rows[self.is_accepted[rows]]
        for number in np.unique(run[alone.places]).tolist():
            value, in_run = values[rows[starts[number]]], run[alone.places] == number
            history = values[accepted[run[accepted] != number]]
            if (lengths[number] > 1 or value == 0) and len(history) >= _MIN_HISTORY:
                given_earlier = alone.scores_from(int(in_run.argmax()))[: in_run.sum()]
                scores = np.array([alone.scores[in_run], given_earlier])
                is_continued = bool((self.faults[run == number, 0] == 0).any())
                is_dead = dead_readings(value, lengths[number], scores, history, is_continued)
                self.faults[alone.places[in_run][is_dead]] = DEAD._replace(offset=value)

    def _flag_given_neighbours(self, channels: list[int], prediction: JointPrediction) -> bool:
        """Flag the likeliest spell that the neighbours do not share, and say if there was one."""
        given = prediction.by_channel(~self.is_flagged, given_neighbours=True)
        alone = prediction.by_channel(~self.is_flagged, given_neighbours=False)
        spells = {j: self._best_spell(j, given[j]) for j in channels if j in given}
        for j, spell in sorted(spells.items(), key=lambda item: -item[1].log_odds):
            if spell.log_odds <= 0 or not (spell.fault.is_decimal or self.doubts_shifts):
                continue
            if not spell.fault.is_decimal and self._is_set_point(j):
                continue
            times = self.data.time[given[j].places[spell.rows]]
            scores = {i: self._scores_during(each, times) for i, each in alone.items()}
            departures = {i: np.median(sizes) for i, sizes in scores.items() if len(sizes)}
            departure = departures.pop(j)
            # A sound channel also misses its prediction if that leans on a faulty neighbour.
            is_off = departure > _MIN_DEPARTURE or scores[j][0] > _MIN_FREE_ONSET
            if not (is_off or spell.is_continued):
                continue
            least = max(_MIN_DEPARTURE, _MIN_SHARED_RATIO * departure)
            sharing = [i for i, size in departures.items() if size > least]
            if sharing and 2 * len(sharing) >= len(departures) and not spell.is_continued:
                if self.doubts_shifts and 2 * len(times) >= _MIN_FREE_READINGS:
                    self._vouch_for(sorted([j, *sharing]), times[0], times[-1])
            elif self._is_fault(spell) and self._matters(spell, alone[j]):
                self._flag(given[j], spell)
                return True
        return False

    def _is_set_point(self, j: int) -> bool:
        """Return whether a channel only ever jumps between a few values, so a jump is no fault."""
        rows = self.rows[j]
        return len(np.unique(self.values[rows[self.is_accepted[rows]]])) < MIN_DISTINCT_VALUES

    def _scores_during(self, prediction: ChannelPrediction, times: Array) -> Array:
        """Return the sizes of a channel's scores from the first to the last of these times."""
        time = self.data.time[prediction.places]
        first, stop = np.searchsorted(time, times[0]), np.searchsorted(time, times[-1], "right")
        return np.abs(prediction.scores_from(int(first))[: stop - first])

    def _vouch_for(self, channels: list[int], first: float, last: float) -> None:
        """Keep the readings of an event that these channels share, and say so once."""
        time = self.data.time
        in_event = np.isin(self.data.channel, channels) & (time >= first) & (time <= last)
        if not self.is_shared[in_event].any():
            self.notes.append(
                f"{listed([repr(self.context.labels[j]) for j in channels])} left their "
                f"predictions together at {self._moment(first)}. That counts as a real event or a "
                "change of level, and not as a fault."
            )
        self.is_shared |= in_event

    def _moment(self, time: float) -> str:
        return moments(self.context, self.context.clock.dates(np.array([time])))[0]

    def _best_spell(self, j: int, prediction: ChannelPrediction) -> Spell:
        # No factor shows in a zero, so a spell goes on across a solar panel's night.
        rows = self.rows[j][(self.values[self.rows[j]] != 0) | self.is_flagged[self.rows[j]]]
        count_before = np.searchsorted(self.data.time[rows], self.data.time[prediction.places])
        preceding = np.vstack([SOUND, self.faults[rows]])[count_before]
        return Hypotheses(prediction).best_spell(preceding)

    @staticmethod
    def _is_fault(spell: Spell) -> bool:
        if spell.log_odds <= 0 or not spell.departure:
            return False
        if spell.is_continued:
            is_plain = spell.fault.is_decimal or spell.log_odds > _DECISIVE_LOG_ODDS
            return is_plain or spell.departure > _MIN_DEPARTURE
        if spell.fault.is_decimal:
            return spell.departure > _MIN_DEPARTURE and spell.misfit < _MAX_MISFIT
        if spell.misfit > max(_MAX_MISFIT, _MAX_MISFIT_SHARE * spell.departure):
            return False
        is_long = (spell.rows.stop - spell.rows.start) * (1 + spell.is_open) >= _MIN_FREE_READINGS
        return is_long and spell.departure > _MIN_FREE_DEPARTURE and spell.onset > _MIN_FREE_ONSET

    @staticmethod
    def _matters(spell: Spell, alone: ChannelPrediction) -> bool:
        """Return whether the fault exceeds the channel's own steps, and is much of its error.

        Closely related neighbours would show far smaller ones, but also every bend in the relation.
        """
        error = np.median(np.abs(alone.errors[spell.rows]))
        least = max(_MIN_DEPARTURE * alone.step_sd, _MIN_SHARE_OF_ERROR * error)
        return spell.fault.is_decimal or bool(spell.size > least)

    def _flag(self, prediction: ChannelPrediction, spell: Spell) -> None:
        places = prediction.places[spell.rows]
        self.faults[places[(self.values[places] != 0) | bool(spell.fault.offset)]] = spell.fault

    def _open_spell(self, j: int) -> Array:
        """Return the places of the rescaled or offset spell that channel j is still in, if any."""
        rows = self.rows[j][~self.is_pending[self.rows[j]]]
        rows = rows[(self.faults[rows, 0] != 0) & ((self.values != 0) | self.is_flagged)[rows]]
        flagged = np.flatnonzero(self.is_flagged[rows])
        if not len(flagged) or flagged[-1] < len(rows) - 1:
            return rows[:0]
        return rows[flagged[np.diff(flagged, prepend=-np.inf) > _READINGS_TO_END][-1] :]

    def _has_lasted(self, spell: Array) -> bool:
        times, calendar = self.data.time[spell], self.context.clock.calendar()
        days = np.ptp(times) / calendar[0] if calendar else (len(spell) - 1) / _READINGS_PER_DAY
        is_decimal = Fault(*self.faults[spell[-1]]).is_decimal
        needed = _DAYS_TO_LAST_IF_DECIMAL if is_decimal else _DAYS_TO_LAST
        return bool(days >= needed and len(spell) >= _MIN_FREE_READINGS)

    def _way_back(self, j: int) -> list[Fault]:
        """Return the change that would undo all those of channel j, unless they cancel already."""
        gain, offset = 1.0, 0.0
        for _, _, further_gain, further_offset in self.changes[self.changes[:, 0] == j]:
            gain, offset = gain * further_gain, offset * further_gain + further_offset
        return [] if np.allclose((gain, offset), SOUND) else [Fault(1 / gain, -offset / gain)]

    def _take_up_if_lasting(self, j: int) -> None:
        """Make a change of level of channel j's spell, if it has lasted or undoes earlier ones."""
        spell, way_back = self._open_spell(j), self._way_back(j)
        if 2 * len(spell) < _MIN_FREE_READINGS or not (way_back or self._has_lasted(spell)):
            return
        is_asked = np.isin(self.data.places, spell[-_MAX_SIZING_READINGS:])
        prediction = self._predicted(is_asked).by_channel(is_asked, given_neighbours=False)[j]
        change = Hypotheses(prediction).best_throughout(way_back)
        is_lively = (
            prediction.values.std() / abs(change.gain) > _MIN_LIVELINESS * prediction.expected.std()
        )
        if not (is_lively and (change in way_back or self._has_lasted(spell))):
            return
        first = self.data.time[spell[0]]
        self.changes = np.vstack([self.changes, [j, first, *change]])
        self.faults[spell], self.was_rejected[spell] = SOUND, False
        name, since = repr(self.context.labels[j]), self._moment(first)
        if change in way_back:
            self.notes.append(
                f"{name} is back at its old level since {since}. Forecasts follow it."
            )
            return
        self.notes.append(
            f"{name} has changed {change_in_words(*change)} since {since}, and has stayed so. The "
            "model takes that up as a lasting change of level: those readings are no longer "
            "flagged, and forecasts follow them."
        )
