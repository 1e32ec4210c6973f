"""This package decides whether each column is a time, a key, a channel or an error bar."""
