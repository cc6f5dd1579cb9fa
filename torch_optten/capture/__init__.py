"""Running the closure as written, and recording what it does."""
