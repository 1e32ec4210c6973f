"""Data sets as models use them: one clock, points to predict at, and further observations."""
