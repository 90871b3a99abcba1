"""The trial's estimate as a scikit-learn classifier."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Floats
from seqdesign_env.model.design.information import standardised
from seqdesign_env.model.fitting.estimate import Prior, fit_rows
from seqdesign_env.model.response import LOGISTIC, Response

_NO_PRIOR = Prior(1e9, 1e9, True)


class SeparationError(ValueError):
    """The maximum likelihood estimate is infinite: the terms predict some responses perfectly."""


class CauchyLogisticRegression(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Logistic regression with Cauchy priors, equal to R's `arm::bayesglm` at convergence.

    The result is finite under separation, with collinear columns, and when every response is 0
    or every response is 1.

    Args:
        slope_scale: The scale of each slope's prior.
        intercept_scale: The scale of the intercept's prior.
        scaled: Divide each slope's scale by its column's spread, and put the intercept's prior at
            the column means.
        penalty: "cauchy", or None for plain maximum likelihood, which raises `SeparationError`
            when its estimate does not exist.

    Attributes:
        coef_: [1, features].
        intercept_: [1].
        classes_: The two labels; the model is for the second.
    """

    def __init__(
        self,
        slope_scale: float = 2.5,
        intercept_scale: float = 10,
        scaled: bool = True,
        *,
        penalty: str | None = "cauchy",
    ) -> None:
        self.slope_scale = slope_scale
        self.intercept_scale = intercept_scale
        self.scaled = scaled
        self.penalty = penalty

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to `X` [subjects, features], without an intercept column, and two-class `y`."""
        checks.one_of("penalty", self.penalty, ["cauchy", None])
        checks.flag("scaled", self.scaled)
        prior = Prior(
            checks.number("slope_scale", self.slope_scale, 0, math.inf, strict=True),
            checks.number("intercept_scale", self.intercept_scale, 0, math.inf, strict=True),
            bool(self.scaled),
        )
        if np.ma.is_masked(X) or np.ma.is_masked(y):
            raise ValueError("X or y has masked entries; leave those subjects out")
        columns, labels = validate_data(self, X, y, dtype=np.float64)
        classes = _two_classes(labels)
        rows = np.column_stack([np.ones(len(columns)), columns])
        events = (labels == classes[1]).astype(np.float64)
        if self.penalty is None:
            _check_maximum_exists(rows, events)
            prior = _NO_PRIOR
        beta = fit_rows(Response(LOGISTIC), prior, rows, events)
        self.classes_ = classes
        self.intercept_ = beta[:1]
        self.coef_ = beta[None, 1:]
        return self

    def decision_function(self, X: ArrayLike) -> Floats:
        """The log odds of the second class."""
        check_is_fitted(self)
        columns: Floats = validate_data(self, X, dtype=np.float64, reset=False)
        log_odds: Floats = columns @ self.coef_[0] + self.intercept_[0]
        return log_odds

    def predict_proba(self, X: ArrayLike) -> Floats:
        """[subjects, 2] probabilities of the classes."""
        log_odds = self.decision_function(X)
        return np.column_stack([expit(-log_odds), expit(log_odds)])

    def predict(self, X: ArrayLike) -> Array:
        """The likelier class."""
        second = self.decision_function(X) > 0
        labels: Array = self.classes_[second.astype(int)]
        return labels

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _two_classes(labels: Array) -> Array:
    check_classification_targets(labels)
    classes: Array = np.unique(labels)
    if len(classes) > 2:
        raise ValueError(f"Only binary classification is supported. y has {len(classes)} classes.")
    if len(classes) == 2:
        return classes
    if classes[0] in (0, 1):
        return np.array([0, 1]).astype(classes.dtype)
    raise ValueError(f"y has one class, {classes[0]!r}; code it as 0 or 1 to say which it is")


def _check_maximum_exists(rows: Floats, events: Floats) -> None:
    """Separation is a direction b with (2y − 1) x'b ≥ 0 for all subjects and > 0 for some."""
    signed = standardised(rows)[0] * (2 * events - 1)[:, None]
    best = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(rows)), bounds=(-1, 1))
    if -best.fun > 1e-6:
        names = [
            f"column {j - 1}" if j else "the intercept" for j in np.flatnonzero(abs(best.x) > 1e-6)
        ]
        raise SeparationError(
            f"separation: {', '.join(names)} can predict responses perfectly, so the maximum "
            "likelihood estimate is infinite; use penalty='cauchy'"
        )
    if np.linalg.matrix_rank(signed) < rows.shape[1]:
        raise ValueError("the columns of X are collinear; drop one, or use penalty='cauchy'")
