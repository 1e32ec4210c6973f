"""What a fit found and how far to trust it, in words and as a page to pass on."""
