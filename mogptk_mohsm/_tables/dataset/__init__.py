"""This package prepares data sets for models: a common time base, points and new observations."""
