"""This package holds what all layers share: types, errors, units, limits and `Terms`."""
