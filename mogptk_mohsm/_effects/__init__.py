"""What is taken off a channel before the kernel sees it: its drivers' effects, and its steps."""
