"""The tuned path: compiled covariance loops and LAPACK, on NumPy arrays of float64."""
