"""Sharing work between threads, processes and a cluster."""
