"""A model's local spectra and coherence, with intervals.

grid.py        the times and frequencies, and their units
components.py  the spectra of the kernel's components, and `windows.py` those of a window bank
local.py       their sum, and the noise's density
correction.py  what evenly sampled data show beyond the kernel's mean spectrum
level.py       what they show of the power's changes within a bank's windows
periodogram.py what the data show of narrow lines and notches
uncertainty.py how well the data determine the kernel's spectrum
estimate.py    all that together, in the GP's units
observed.py    the result in the data's units
tables.py      the frames that users get

`separation.py` splits the signal itself, into the bands of `bands.py` and `filters.py`.
"""
