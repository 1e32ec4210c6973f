"""The proposers suggest the changes that the search tries.

To add a kind of component, write a file in this package and add a line to `PROPOSERS`.
"""

from ..objectives.likelihood import Likelihood, Thinned
from ..objectives.tiles import Tiles
from ..objectives.whittle import Imputed, Interpolated
from ..proposal import Proposer
from . import (
    counts,
    delays,
    harmonics,
    lagged_copies,
    lines,
    periodogram,
    pruning,
    scales,
    seasons,
    shapes,
    slow_wave,
    windows,
)
from .scales import first_guesses

__all__ = ["PROPOSERS", "first_guesses"]

# The proposers are asked in this order: the stationary structure first, then the windows, and
# last what is kept even without evidence.
PROPOSERS = (
    Proposer(seasons.change_season_envelopes, (Imputed,)),
    Proposer(lines.add_lines, (Imputed,)),
    Proposer(harmonics.split_into_harmonics, (Likelihood,)),
    Proposer(slow_wave.add_slow_wave, (Imputed, Likelihood)),
    Proposer(periodogram.add_fast_wave, (Likelihood,)),
    Proposer(periodogram.add_harmonic, (Likelihood,)),
    Proposer(periodogram.add_plane_wave, (Likelihood,)),
    Proposer(scales.add_scale, (Likelihood,)),
    Proposer(delays.scan_delays, (Interpolated, Imputed)),
    Proposer(delays.delay_main_wave, (Imputed, Likelihood)),
    Proposer(lagged_copies.scan_copies, (Likelihood,)),
    Proposer(lagged_copies.profile_copies, (Likelihood,)),
    Proposer(scales.add_trend, (Thinned,)),
    Proposer(delays.free_delays, (Imputed, Likelihood)),
    Proposer(shapes.change_broad_envelopes, (Imputed, Likelihood)),
    Proposer(shapes.change_wave_envelopes, (Imputed,)),
    Proposer(shapes.free_frequencies, (Imputed, Likelihood)),
    Proposer(pruning.prune_ruled_out, (Imputed,)),
    Proposer(pruning.prune, (Imputed, Likelihood)),
    Proposer(counts.keep_counts, (Imputed, Tiles, Likelihood), required=True),
    Proposer(counts.restart_windows, (Tiles, Likelihood)),
    Proposer(windows.open_windows, (Tiles, Likelihood)),
    Proposer(windows.split_window, (Tiles, Likelihood)),
    Proposer(windows.close_windows, (Tiles, Likelihood)),
    Proposer(seasons.add_calendar_seasons, (Likelihood,), required=True),
    Proposer(scales.add_trend, (Likelihood,), required=True),
    Proposer(pruning.prune_ruled_out, (Likelihood,), required=True),
)
