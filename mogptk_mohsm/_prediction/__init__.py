"""What a model answers, in the data's own units."""
