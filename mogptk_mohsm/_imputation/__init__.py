"""This package fills the gaps of a table, through `impute` or a scikit-learn transformer."""
