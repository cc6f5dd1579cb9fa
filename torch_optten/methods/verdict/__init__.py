"""The only stop. It says whether a point is the minimum, from the loss and that point alone."""
