"""This package holds the covariance functions and their hyperparameters, as MOGPTK kernels."""
