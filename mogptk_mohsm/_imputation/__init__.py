"""Filling a table: `impute`, and the scikit-learn transformer."""
