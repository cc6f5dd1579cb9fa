"""Builds the Hessian, or a part of it, from the structure of a loss or from products."""
