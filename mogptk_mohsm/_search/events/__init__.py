"""Events: short bursts that several channels share, each with its own delay, size and sign."""

from .finding import Event, find_events
from .scan import off_source, places

__all__ = ["Event", "find_events", "off_source", "places"]
