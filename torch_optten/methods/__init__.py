"""Outer loops on flat vectors. They know the oracle's protocol and nothing of closures or engines."""
