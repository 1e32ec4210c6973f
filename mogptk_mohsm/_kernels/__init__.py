"""Covariance formulas and their parameters, in MOGPTK's kernel hierarchy."""
