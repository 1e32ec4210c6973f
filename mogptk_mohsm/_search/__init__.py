"""`fit()`: finding the kernel that suits the data."""
