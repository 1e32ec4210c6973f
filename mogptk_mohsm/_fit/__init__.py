"""Start values, optimisers and the search behind `fit`."""
