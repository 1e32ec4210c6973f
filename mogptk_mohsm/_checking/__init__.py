"""How a model does on known points that it is not shown."""
