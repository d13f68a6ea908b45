"""Wald's tests and intervals, and the outcome of a test."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from torchprobit.errors import ProbitError, require_between


@dataclass(frozen=True)
class ChiSquared:
    """A test's outcome. `kind` is `likelihood_ratio` or `wald`.

    It is `one_sided` if the null hypothesis lies at an end of a parameter's range. The statistic then follows an even
    mixture of chi-squares with `df` and `df - 1` degrees of freedom (Self and Liang 1987).
    """

    kind: str
    statistic: float
    df: int
    one_sided: bool = False

    @property
    def pvalue(self) -> float:
        if not self.one_sided or self.statistic == 0:
            return float(chdtrc(self.df, self.statistic))
        return float(chdtrc(self.df, self.statistic) + (chdtrc(self.df - 1, self.statistic) if self.df > 1 else 0)) / 2

    def __repr__(self) -> str:
        name = "Wald" if self.kind == "wald" else "likelihood ratio"
        size = f"= {self.pvalue:.3g}" if self.pvalue else "< 1e-300"
        law = f"chi2({self.df - 1}:{self.df})" if self.one_sided else f"chi2({self.df})"
        return f"{name} {law} = {self.statistic:.2f}, p {size}" + ", one-sided" * self.one_sided


@dataclass(frozen=True)
class Assumptions:
    """What decides whether two log-likelihoods can be compared. `dof` is that of a Student t."""

    sampling_weights: bool = False
    clusters: bool = False
    dof: float | None = None


class AtUsualGap(NamedTuple):
    """The `car1` correlation at the data's typical `gap`, with its standard error. It does not depend on the unit of
    time.

    The reported rho is the correlation at a distance of `unit`.
    """

    gap: float
    correlation: float
    se: float
    unit: float = 1.0

    def columns(self, alpha: float) -> dict[str, np.ndarray]:
        """The one-sided test of that correlation, and its interval on Fisher's z scale, converted to an interval for
        rho.
        """
        columns = wald_columns(np.array([self.correlation]), np.array([self.se]), alpha)
        columns["p_value"] /= 2
        for end in "lower", "upper":
            columns[end] = on_fishers_scale(self.correlation, columns[end]).clip(min=0) ** (self.unit / self.gap)
        return columns

    def note(self) -> str:
        where = f"At the usual gap of {self.gap:g} the correlation is {self.correlation:.3f}"
        if self.unit == self.gap != 1:
            return f"rho is the correlation at the usual gap of {self.gap:g}, not at a distance of 1."
        where = f"rho is the correlation at a distance of {self.unit:g}. {where}" if self.unit != 1 else where
        return f"{where}. The test and the interval of rho are made there."


def on_fishers_scale(correlation: np.ndarray | float, end: np.ndarray) -> np.ndarray:
    """Convert an end of a correlation's plain Wald interval to that of the interval on Fisher's z scale."""
    return np.tanh(np.arctanh(correlation) + (end - correlation) / (1 - correlation**2))


def wald(gaps: np.ndarray, covariance: np.ndarray) -> ChiSquared:
    """The Wald test that estimates `[n]` with this covariance are zero. Redundant ones add no degree of freedom."""
    if np.isnan(covariance).any():
        raise ProbitError("A Wald test needs standard errors, and this hypothesis has none. See the fit's warnings.")
    scale = np.sqrt(covariance.diagonal())
    if not scale.all():
        raise ProbitError("Each part of a hypothesis must involve a parameter.")
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    along, kept = vectors.T @ (gaps / scale), values > 1e-12
    if (np.abs(along[~kept]) > 1e-5 * (1 + np.abs(along).max())).any():
        raise ProbitError("The parts of the hypothesis contradict each other, or are too many for the standard errors.")
    return ChiSquared("wald", float((along[kept] ** 2 / values[kept]).sum()), int(kept.sum()))


def interval_of(estimate: np.ndarray, se: np.ndarray, alpha: float, are_means: np.ndarray) -> dict[str, np.ndarray]:
    """The `lower` and `upper` ends of intervals: symmetric for a mean, and made on the probit scale for a
    probability.
    """
    probit = ndtri(estimate.clip(1e-15, 1 - 1e-15))
    plain = wald_columns(estimate, se, alpha)
    ends = wald_columns(probit, se * np.sqrt(2 * np.pi) * np.exp(probit**2 / 2), alpha)
    return {end: np.where((se == 0) | are_means, plain[end], ndtr(ends[end])) for end in ("lower", "upper")}


def wald_columns(estimate: np.ndarray, se: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
    """`z`, `p_value`, `lower` and `upper`. An effect that is zero by the model's form has z = 0."""
    require_between("alpha", alpha, 0, 1)
    z = np.divide(estimate, se, out=np.zeros_like(estimate), where=se != 0)
    reach = ndtri(1 - alpha / 2) * se
    return {"z": z, "p_value": 2 * ndtr(-np.abs(z)), "lower": estimate - reach, "upper": estimate + reach}
