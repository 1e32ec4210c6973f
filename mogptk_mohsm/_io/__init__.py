"""Tables in, models out and back."""
