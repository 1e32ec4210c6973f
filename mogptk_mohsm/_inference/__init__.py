"""Likelihoods and posteriors, as subclasses of MOGPTK's low-level models."""
