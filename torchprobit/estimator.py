"""A scikit-learn estimator. It needs the extra `sklearn`."""

from typing import Any, Self

import numpy as np
import pandas as pd

from torchprobit.api import fit
from torchprobit.errors import ProbitError
from torchprobit.training import Accelerated

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('torchprobit.estimator needs scikit-learn 1.6 or newer: pip install ".[sklearn]"') from error

__all__ = ["MultivariateProbit"]


class MultivariateProbit(ClassifierMixin, BaseEstimator):
    """A multilabel classifier for numbers X `[N, k]` and labels Y `[N, p]` that are 0, 1 or NaN for missing.

    `score` is the share of rows with every label right, as for any scikit-learn classifier.

    Attributes:
        coef_, intercept_, correlation_: `[p, k]`, `[p]` and `[p, p]`. A collinear column's coefficient is zero.
        result_: the whole Result, with the columns named x0, x1, ... and the labels y0, y1, ...
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        covariance: str = "unstructured",
        precision: float = 0.01,
        seed: int = 0,
        device: str = "auto",
    ) -> None:
        self.fit_intercept, self.covariance = fit_intercept, covariance
        self.precision, self.seed, self.device = precision, seed, device

    def fit(self, X: Any, Y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` `[N]` counts each row that many times."""
        check_consistent_length(X, Y, sample_weight)
        covariates, labels = _named(validate_data(self, X), "x"), _named(_checked_labels(Y), "y")
        self.result_ = fit(
            f"{' + '.join(labels.columns)} ~ {int(self.fit_intercept)} + {' + '.join(covariates.columns)}",
            labels.join(covariates).assign(count=1 if sample_weight is None else np.asarray(sample_weight)),
            weights="count",
            method=Accelerated(precision=self.precision),
            covariance=self.covariance,
            seed=self.seed,
            device=self.device,
        )
        beta = np.array(
            [[self.result_.params.get(f"{y}: {x}", 0.0) for x in ["Intercept", *covariates]] for y in labels]
        )
        self.intercept_, self.coef_, self.correlation_ = beta[:, 0], beta[:, 1:], self.result_.sigma.to_numpy()
        self._one_label = np.ndim(Y) == 1
        self.classes_ = np.arange(2) if self._one_label else np.tile(np.arange(2), (labels.shape[1], 1))
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each label's probability `[N, p]`; or `[N, 2]` for 0 and 1, if Y had one dimension."""
        check_is_fitted(self)
        chances = self.result_.predict(_named(validate_data(self, X, reset=False), "x")).to_numpy()
        return np.hstack([1 - chances, chances]) if self._one_label else chances

    def predict(self, X: Any) -> np.ndarray:
        """Each label's likelier value, in the shape of Y."""
        likelier = (self.predict_proba(X) > 0.5).astype(int)
        return likelier[:, 1] if self._one_label else likelier

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows in which every label that is not missing is predicted."""
        labels = _checked_labels(y)
        right = (self.predict(X).reshape(labels.shape) == labels) | np.isnan(labels)
        return float(np.average(right.all(1), weights=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.multi_label = tags.target_tags.multi_output = True
        return tags


def _checked_labels(given: Any) -> np.ndarray:
    labels = pd.DataFrame(given)
    if not (labels.isin([0, 1]) | labels.isna()).all(axis=None):
        raise ProbitError("The labels must be 0, 1 or NaN for missing.")
    return labels.to_numpy(dtype=float, na_value=np.nan)


def _named(values: np.ndarray, prefix: str) -> pd.DataFrame:
    return pd.DataFrame(values).add_prefix(prefix)
