"""A model's local spectra and coherence, with intervals.

grid.py        the times and frequencies, and their units
components.py  the spectra of the kernel's components, and `windows.py` those of a window bank
local.py       their sum with the noise, in the GP's units
correction.py  what evenly sampled data show beyond a kernel without a bank
doubt.py       how well the data determine all that
observed.py    the result in the data's units
tables.py      the frames that users get
"""
