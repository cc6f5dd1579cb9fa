"""scikit-learn's LogisticRegression and PoissonRegressor, fitted by this project's method."""

from .logistic import LogisticRegression
from .poisson import PoissonRegressor

__all__ = ["LogisticRegression", "PoissonRegressor"]

# Pickles name the public path, so the files behind it are free to move.
LogisticRegression.__module__ = PoissonRegressor.__module__ = __name__
