"""The exact Hessian at one point, and its inverse. All of it is in float64, and a matrix's rows are its vectors."""
