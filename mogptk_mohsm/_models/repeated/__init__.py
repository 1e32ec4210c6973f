"""One kernel for repeated trials.

`shared.py` is the model that users see, and `points.py` puts the trials on one clock. `fitting.py`
takes a kernel from `stationary.py`, adds what `lines.py` proposes, and then tries the windows of
`bank.py` and of `windows.py`.
"""
