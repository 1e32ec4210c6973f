"""This package shares work between threads, processes and a cluster."""
