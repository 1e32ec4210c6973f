"""This package plots a model."""
