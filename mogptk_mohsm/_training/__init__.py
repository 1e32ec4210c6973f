"""`init_parameters()` and `train()`: the paper's way to train."""
