"""This package holds the compiled covariance loops and LAPACK calls, for float64 arrays."""
