"""scikit-learn's LogisticRegression, LogisticRegressionCV and PoissonRegressor, fitted by this project's method."""

from .logistic import LogisticRegression
from .logistic_cv import LogisticRegressionCV
from .poisson import PoissonRegressor

__all__ = ["LogisticRegression", "LogisticRegressionCV", "PoissonRegressor"]

# Pickles name the public path, so the files behind it are free to move.
LogisticRegression.__module__ = LogisticRegressionCV.__module__ = PoissonRegressor.__module__ = __name__
