"""What `fit()` does about data that are not Gaussian and steady, before and after the search."""
