"""A kernel in the search's own parameters: its priors, its way to `Terms`, and its training."""
