"""What `tol` comes to. Its meaning in scikit-learn depends on the solver, and a copied value must cost no accuracy."""

# These stop on the largest gradient entry of the mean loss, as we do. liblinear's `tol` is a share of the first
# gradient, that of sag and saga is a relative change over an epoch, and newton-cholesky also bounds Newton's decrement.
# No bound on the gradient is sure to do as well as those rules, but the minimum is.
STOP_ON_THE_GRADIENT = ("auto", "lbfgs", "newton-cg")
# A coefficient is zero if its slope is below the L1 penalty, so slopes must be known to a small share of that.
SHARE_OF_L1 = 0.1
# liblinear multiplies its share of the first gradient by that of the rarer class, and its last step overshoots.
STRICTER_SHARE = 0.1


def gradient_bound(tol: float | None, solver: str, l1: float) -> float | None:
    """The largest gradient entry at which a fit may stop, or None if it goes on to the minimum."""
    if tol is None or solver not in STOP_ON_THE_GRADIENT:
        return None
    return min(tol, SHARE_OF_L1 * l1) if l1 else tol


def relative_bound(tol: float, first_gradient: float) -> float:
    """A bound that the empty model meets does not suit the scale of the data, so it is read as a share."""
    return STRICTER_SHARE * min(tol, 1.0) * first_gradient
