"""The algorithms of the paper, and the methods that it compares them with."""
