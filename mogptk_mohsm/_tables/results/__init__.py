"""This package adds absent rows to a table, writes fills into its cells, and describes it."""
