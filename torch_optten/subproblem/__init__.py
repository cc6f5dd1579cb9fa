"""Minimisers of regularised Taylor models, from Hessian-vector products alone."""
