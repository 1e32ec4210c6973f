"""Delays with their uncertainty: a posterior over the lag between two channels."""
