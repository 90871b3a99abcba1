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
from seqdesign_env.model.fitting.estimate import fit_rows
from seqdesign_env.model.fitting.fixed_point import Prior
from seqdesign_env.model.response import LOGISTIC, Response

_NO_PRIOR = Prior(1e9, 1e9, True)


class SeparationError(ValueError):
    """The maximum likelihood estimate is infinite: the terms predict some responses perfectly.

    `CauchyLogisticRegression` raises it only with `penalty=None`.

    Example:
        >>> from seqdesign_env import CauchyLogisticRegression, SeparationError
        >>> try:
        ...     CauchyLogisticRegression(penalty=None).fit([[-1], [-1], [1], [1]], [0, 0, 1, 1])
        ... except SeparationError:
        ...     print("The sign of the column gives every response.")
        The sign of the column gives every response.
    """


class CauchyLogisticRegression(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Logistic regression with Cauchy priors, equal to R's `arm::bayesglm` at convergence.

    This is the estimate that the environment keeps for a binary response (Tackney, Woods and
    Shpitser, equations 2 to 4, with the prior of equation 10). It stays finite when the columns
    predict the responses perfectly, when they are collinear, and when all the responses are equal.

    Args:
        slope_scale: The scale of each slope's prior. A smaller scale shrinks the slopes more.
        intercept_scale: The scale of the intercept's prior.
        scaled: Divide each slope's scale by its column's spread, and put the intercept's prior at
            the column means, so that the columns' units do not matter.
        penalty: "cauchy", or None for plain maximum likelihood, which raises `SeparationError`
            when its estimate does not exist.

    Attributes:
        coef_: The fitted slopes, of shape [1, features].
        intercept_: The fitted intercept, of shape [1].
        classes_: The two labels, in sorted order. The model gives the log odds of the second.

    Example:
        The column separates these responses, and the slope is still finite.

        >>> from seqdesign_env import CauchyLogisticRegression
        >>> model = CauchyLogisticRegression().fit([[-1], [-1], [1], [1]], [0, 0, 1, 1])
        >>> model.coef_.round(2)
        array([[1.72]])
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
        """Fit the coefficients.

        Args:
            X: The columns, of shape [subjects, features]. Leave out the intercept.
            y: Each subject's response, from two classes. If only one occurs, it must be 0 or 1.

        Returns:
            This model, fitted.

        Example:
            >>> from seqdesign_env import CauchyLogisticRegression
            >>> model = CauchyLogisticRegression(penalty=None)
            >>> model = model.fit([[0], [0], [1], [1], [1]], ["no", "yes", "no", "yes", "yes"])
            >>> model.coef_.round(3)  # The log of an odds ratio of 2
            array([[0.693]])
        """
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
        """Predict the log odds of the second class.

        Args:
            X: The columns, of shape [subjects, features].

        Returns:
            The log odds for each subject.

        Example:
            >>> from seqdesign_env import CauchyLogisticRegression
            >>> model = CauchyLogisticRegression().fit([[-1], [-1], [1], [1]], [0, 0, 1, 1])
            >>> model.decision_function([[-1], [1]]).round(2)
            array([-1.72,  1.72])
        """
        check_is_fitted(self)
        columns: Floats = validate_data(self, X, dtype=np.float64, reset=False)
        log_odds: Floats = columns @ self.coef_[0] + self.intercept_[0]
        return log_odds

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Predict the probability of each class.

        Args:
            X: The columns, of shape [subjects, features].

        Returns:
            An array of shape [subjects, 2], with the classes in the order of `classes_`.

        Example:
            >>> from seqdesign_env import CauchyLogisticRegression
            >>> model = CauchyLogisticRegression().fit([[-1], [-1], [1], [1]], [0, 0, 1, 1])
            >>> model.predict_proba([[1]]).round(2)
            array([[0.15, 0.85]])
        """
        log_odds = self.decision_function(X)
        return np.column_stack([expit(-log_odds), expit(log_odds)])

    def predict(self, X: ArrayLike) -> Array:
        """Predict the likelier class.

        Args:
            X: The columns, of shape [subjects, features].

        Returns:
            One of `classes_` for each subject.

        Example:
            >>> from seqdesign_env import CauchyLogisticRegression
            >>> model = CauchyLogisticRegression().fit([[-1], [-1], [1], [1]], [0, 0, 1, 1])
            >>> model.predict([[-2], [3]])
            array([0, 1])
        """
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
    """Refuse data that are separated or collinear, since they have no single, finite estimate.

    The data are separated if some direction b has (2y − 1) x'b ≥ 0 for every subject, and > 0 for
    at least one. A linear programme looks for such a b.
    """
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
