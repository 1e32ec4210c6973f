"""This package holds candidate kernels: their hyperparameters, priors and training."""
