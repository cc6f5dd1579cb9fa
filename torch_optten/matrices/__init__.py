"""Dense and sparse layouts of constant data, and their costs."""
