"""From a fit back to a table: added rows, filled cells, and what was made of the file."""
