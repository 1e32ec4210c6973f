"""Sampled signals, and the arrays and the objects of MNE, ObsPy and xarray that hold them."""
