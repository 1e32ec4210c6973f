"""Candidates are trained on these marginal likelihoods, from approximate ones to the exact."""
