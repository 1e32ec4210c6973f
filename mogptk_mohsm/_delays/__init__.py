"""This package estimates delays, as a posterior over the lag between two channels."""
