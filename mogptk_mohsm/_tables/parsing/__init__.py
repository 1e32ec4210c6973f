"""From cells to numbers and dates, and what names hint at."""
