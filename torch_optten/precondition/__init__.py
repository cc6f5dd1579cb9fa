"""Factors the Hessian, with one class for each kind of factor, and decides when to build it again."""
