"""Scoring models on hidden points, and comparing them."""
