"""The user's data: files and frames as data sets, their dates, and points to predict at."""
