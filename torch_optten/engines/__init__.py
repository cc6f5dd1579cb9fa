"""The sources of derivatives, the choice among them, and the checks on that choice."""
