"""This package scores models on hidden points, and compares them."""
