"""From columns to their meaning: time, key, channel or error bar."""
