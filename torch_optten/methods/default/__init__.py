"""The default method: Algorithm 4 with shortcuts."""
