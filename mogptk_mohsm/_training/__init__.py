"""This package implements `init_parameters()` and `train()`, which train as the paper does."""
