"""An event is a short burst that several channels share, each with a delay, amplitude and sign."""

from .finding import Event, find_events
from .scan import off_source, places

__all__ = ["Event", "find_events", "off_source", "places"]
