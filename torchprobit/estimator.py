"""A scikit-learn estimator. It needs the extra `sklearn`."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from torchprobit.api import fit
from torchprobit.assembly import has_prior
from torchprobit.errors import ProbitError
from torchprobit.training import Accelerated

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.pipeline import Pipeline
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import type_of_target
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('torchprobit.estimator needs scikit-learn 1.6 or newer: pip install ".[sklearn]"') from error

__all__ = ["MultivariateProbit", "log_likelihood"]


class MultivariateProbit(ClassifierMixin, BaseEstimator):
    """A classifier for numbers X `[N, k]`, and labels Y `[N, p]` that are 0, 1 or NaN for missing.

    One label `[N]` may have any two values. `score` is the share of rows with every label right, as for any
    scikit-learn classifier; `log_likelihood` is the better one for choosing a model.

    Args:
        covariance, factors, prior, seed, device: as for `torchprobit.fit`.
        precision: the Monte Carlo error allowed, in standard errors.

    Attributes:
        coef_, intercept_, correlation_: `[p, k]`, `[p]` and `[p, p]`. A collinear column's coefficient is zero.
        result_: the whole Result, with the columns named x0, x1, ... and the labels y0, y1, ...
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        covariance: str = "unstructured",
        factors: int | None = None,
        prior: str | None = None,
        precision: float = 0.01,
        seed: int = 0,
        device: str = "auto",
    ) -> None:
        self.fit_intercept, self.covariance, self.factors, self.prior = fit_intercept, covariance, factors, prior
        self.precision, self.seed, self.device = precision, seed, device

    def fit(self, X: Any, Y: Any = None, sample_weight: Any = None, *, y: Any = None) -> Self:
        """`sample_weight` `[N]` counts each row that many times. The labels may be named `Y` or `y`."""
        if (Y is None) == (y is None):
            raise ProbitError(
                "MultivariateProbit requires y to be passed, but the target y is None, or is given twice."
            )
        covariates = _named(validate_data(self, X), "x")
        Y = y if Y is None else Y
        responses = _as_array(Y)
        self._label_names = list(Y.columns) if isinstance(Y, pd.DataFrame) else None
        counts = np.ones(len(covariates)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
        check_consistent_length(covariates, responses, counts)
        if counts.ndim != 1 or not counts.any():
            raise ProbitError("sample_weight must be one number for each row, and not all may be zero.")
        self._one_label = responses.ndim == 1
        self.classes_ = (
            _classes(responses, has_prior(self.prior))
            if self._one_label
            else np.tile(np.arange(2), (responses.shape[1], 1))
        )
        labels = self._coded(responses)
        if not has_prior(self.prior) and len(constant := labels.columns[labels[counts > 0].nunique() < 2]):
            raise ProbitError(f"The label {', '.join(constant)} has only one class, so it needs prior='weak'.")
        if self.factors is not None and self.covariance != "factor":  # A grid of settings may well pair them.
            warnings.warn(f"factors is not used with covariance={self.covariance!r}.", stacklevel=2)
        self.result_ = fit(
            f"{' + '.join(labels.columns)} ~ {int(self.fit_intercept)} + {' + '.join(covariates.columns)}",
            labels.join(covariates).assign(count=counts),
            weights="count",
            method=Accelerated(precision=self.precision),
            covariance=self.covariance,
            factors=self.factors if self.covariance == "factor" else None,
            prior=self.prior,
            seed=self.seed,
            device=self.device,
        )
        estimates = self.result_.params.to_dict()
        beta = np.array([[estimates.get(f"{y}: {x}", 0.0) for x in ["Intercept", *covariates]] for y in labels])
        self.intercept_, self.coef_, self.correlation_ = beta[:, 0], beta[:, 1:], self.result_.sigma.to_numpy()
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each label's probability `[N, p]`; or `[N, 2]` for 0 and 1, if Y had one dimension."""
        covariates = self._covariates(X)
        chances = self.result_.predict(covariates).to_numpy()
        return np.hstack([1 - chances, chances]) if self._one_label else chances

    def predict(self, X: Any) -> np.ndarray:
        """Each label's likelier value, in the shape of Y."""
        likelier = (self.predict_proba(X) > 0.5).astype(int)
        return self.classes_[likelier[:, 1]] if self._one_label else likelier

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows in which every label that is not missing is predicted."""
        predicted, labels = self._coded(self.predict(X)), self._coded(y)
        return float(np.average(((predicted == labels) | labels.isna()).all(axis=1), weights=sample_weight))

    def _covariates(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self, "result_")
        return _named(validate_data(self, X, reset=False), "x")

    def _coded(self, given: Any) -> pd.DataFrame:
        """The labels as 0, 1 and NaN, in columns named y0, y1, ..."""
        if isinstance(given, pd.DataFrame) and self._label_names not in (None, list(given.columns)):
            raise ProbitError(f"The labels must be those that were fitted, in their order: {self._label_names}.")
        labels = _named(_as_array(given), "y")
        low, high = self.classes_.reshape(-1, 2)[0].tolist()
        if labels.shape[1] != self.classes_.size // 2:
            raise ProbitError(f"There are {labels.shape[1]} labels, and the model has {self.classes_.size // 2}.")
        is_missing = labels.isna()
        if not (labels.isin([low, high]) | is_missing).all(axis=None):
            raise ProbitError(f"The labels must be {low!r}, {high!r} or NaN for missing.")
        return labels.isin([high]).astype(float).mask(is_missing)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.multi_label = tags.target_tags.multi_output = True
        return tags


def log_likelihood(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """The mean log probability of each row's labels together, for use as `scoring=log_likelihood`.

    The estimator is a fitted MultivariateProbit, or a pipeline or search that ends in one.
    """
    if hasattr(estimator, "best_estimator_"):
        return log_likelihood(estimator.best_estimator_, X, y, sample_weight)
    if isinstance(estimator, Pipeline):
        return log_likelihood(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X, y, sample_weight)
    covariates, labels = estimator._covariates(X), estimator._coded(y)
    check_consistent_length(covariates, labels, sample_weight)
    return float(np.average(estimator.result_._log_probabilities(labels.join(covariates)), weights=sample_weight))


def _as_array(labels: Any) -> np.ndarray:
    if (found := np.asarray(labels.toarray() if issparse(labels) else labels)).ndim not in (1, 2):
        raise ProbitError(f"The labels must have shape [N] or [N, p], not {list(found.shape)}.")
    return found


def _classes(labels: np.ndarray, may_be_constant: bool) -> np.ndarray:
    """The two values of one label."""
    known = np.array(labels[~pd.isna(labels)].tolist()) if labels.dtype == object else labels[~pd.isna(labels)]
    if (kind := type_of_target(known, "y", raise_unknown=True)) != "binary":
        raise ProbitError(f"Only binary classification is supported. The type of the target is {kind}.")
    if len(classes := np.unique(known)) < 2:
        if may_be_constant and classes.tolist() in ([0], [1]):
            return np.arange(2)
        raise ProbitError("The label has only one class, so it cannot be modelled.")
    return np.arange(2) if classes.dtype.kind == "f" and classes.tolist() == [0, 1] else classes


def _named(values: np.ndarray, prefix: str) -> pd.DataFrame:
    return pd.DataFrame(values).add_prefix(prefix)
