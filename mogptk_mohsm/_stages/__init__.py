"""The stages that `fit` puts around the GP. `_pipeline/stage.py` explains their interface."""

from .._pipeline.stage import Stage
from .bounds import Bounds
from .calibration import Calibration
from .changing_spectrum import ChangingSpectrum
from .effects import Effects
from .events import Events
from .faulty_spells import FaultySpells
from .flatlines import Flatlines
from .level_changes import LevelChanges
from .neighbour_guard import NeighbourGuard
from .outliers import Outliers
from .range_guard import RangeGuard
from .regimes import Regimes
from .seasonal_scatter import SeasonalScatter
from .sparse_channels import SparseChannels
from .stray_times import StrayTimes
from .sums import Sums
from .unwrapping import Unwrapping
from .user_transforms import UserTransforms
from .volatility import Volatility
from .warping import Warping

# The data pass down this list to the GP, and predictions pass back up. The kernel search runs after
# every stage's `fit`, and the stages are then refined from the last to the first.
STAGES: tuple[type[Stage], ...] = (
    RangeGuard,  # widens the band of a prediction far outside its channel's readings
    FaultySpells,  # rejects the spells of a dead or rescaled sensor that came after the fit
    StrayTimes,  # rejects readings whose time is far from all others
    Flatlines,  # rejects the readings of a stuck or dead sensor
    Sums,  # keeps parts adding up to their total
    Bounds,  # keeps predictions between a floor and a ceiling
    Unwrapping,  # takes the jumps out of angles and meters
    LevelChanges,  # takes readings after a lasting change back to the scale of the fit
    UserTransforms,  # undoes the MOGPTK transforms that the user applied
    Warping,  # takes a root or a logarithm where variation grows with the level
    SeasonalScatter,  # lets the scatter around the seasonal mean follow the season
    Effects,  # subtracts steps, and responses to known drivers
    SparseChannels,  # widens the band of a channel with one or two readings
    NeighbourGuard,  # leans less on a neighbour that is far outside its familiar range
    Calibration,  # widens the bands where cross-validation finds them too narrow
    Outliers,  # rejects wild readings
    Volatility,  # lets the amplitude follow calm and rough spells
    Events,  # adds bursts that channels share to the kernel
    ChangingSpectrum,  # gives the kernel many windows, each with its own cross-spectrum
    Regimes,  # lets the cross-correlations change at changepoints
)
