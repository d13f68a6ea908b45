"""A fit with its names."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from torchprobit.errors import ProbitWarning, require_between
from torchprobit.results.summary import Summary, summarise

FORMAT = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """Estimates under the names that statsmodels uses.

    Attributes:
        params: the K coefficients, then the free parameters of sigma.
        sigma, sigma_se: the latent covariance `[p, p]` and its standard errors, which are zero where it is fixed.
        llf, llf_mc_se: a fresh estimate of the log-likelihood, and its Monte Carlo standard error.
        nobs: the number of rows, or the sum of their counts.
        se_kind: the information matrix behind the standard errors. If it is singular they are NaN, with a warning.
        mc_error: the largest Monte Carlo error of an estimate in standard errors, if the method measures it.
        terms: outcome and term of each coefficient; the outcome is None for a shared one.
    """

    params: pd.Series
    sigma: pd.DataFrame
    sigma_se: pd.DataFrame
    llf: float
    llf_mc_se: float
    nobs: float
    converged: bool
    iterations: int
    seconds: float
    se_kind: str
    mc_error: float | None
    terms: list[tuple[str | None, str]]
    notes: list[str]
    warnings: list[ProbitWarning]
    _covariance: pd.DataFrame

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), index=self.params.index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return self._covariance.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals. Those of correlations are made on Fisher's z scale, so they stay inside (-1, 1)."""
        require_between("alpha", alpha, 0, 1)
        centre = self.params.to_numpy()[:, None]
        reach = self.bse.to_numpy()[:, None] * ndtri([alpha / 2, 1 - alpha / 2])
        ends = centre + reach
        if (np.diag(self.sigma) == 1).all():
            rho = centre[len(self.terms) :]
            ends[len(self.terms) :] = np.tanh(np.arctanh(rho) + reach[len(self.terms) :] / (1 - rho**2))
        return pd.DataFrame(ends, index=self.params.index, columns=["lower", "upper"])

    def summary(self) -> Summary:
        """The table to read."""
        return summarise(self)

    def to_dict(self) -> dict[str, Any]:
        """The contents of `result.json`, with None for NaN."""
        rows = zip(self.terms, _plain(self.params), _plain(self.bse), strict=False)
        return {
            "format": FORMAT,
            "converged": self.converged,
            "n_obs": self.nobs,
            "outcomes": list(self.sigma.index),
            "iterations": self.iterations,
            "seconds": self.seconds,
            "coefficients": [
                {"outcome": outcome, "term": term, "estimate": estimate, "se": se}
                for (outcome, term), estimate, se in rows
            ],
            "sigma": _plain(self.sigma),
            "sigma_se": _plain(self.sigma_se),
            "se_kind": self.se_kind,
            "mc_error": self.mc_error,
            "loglik": _plain(self.llf),
            "loglik_mc_se": _plain(self.llf_mc_se),
            "parameters": {
                "names": list(self.params.index),
                "estimates": _plain(self.params),
                "covariance": _plain(self._covariance),
            },
            "notes": self.notes,
            "warnings": [{"kind": warning.kind, "message": str(warning)} for warning in self.warnings],
        }

    def __repr__(self) -> str:
        return f"<Result: {len(self.sigma)} outcomes, {self.nobs} observations, log-likelihood {self.llf:.2f}>"


def write_json(result: Result, path: Path) -> None:
    """Write `result.json` whole or not at all."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.write_text(json.dumps(result.to_dict(), indent=1, allow_nan=False) + "\n", encoding="utf-8")
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _plain(values: Any) -> Any:
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
