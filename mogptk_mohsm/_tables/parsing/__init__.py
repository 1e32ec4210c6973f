"""This package parses cells as numbers and dates, and reads hints from column names."""
