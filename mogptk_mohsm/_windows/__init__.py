"""Estimating the spectra of a window bank from a table on a grid."""
