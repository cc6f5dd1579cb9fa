"""The fast path: models in which a constant matrix meets a parameter."""
