"""The primal-dual interior-point method for losses with kinks."""
