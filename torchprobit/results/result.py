"""A fit with its names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchprobit.errors import ProbitWarning, choose
from torchprobit.results import hypotheses, storage
from torchprobit.results.answers import Answers
from torchprobit.results.fitted import Fitted
from torchprobit.results.hypotheses import Assumptions, ChiSquared
from torchprobit.results.plots import PLOTS
from torchprobit.results.summary import Summary, summarise
from torchprobit.results.tables import wald_columns
from torchprobit.results.uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Answers):
    """Estimates under the names that statsmodels uses.

    Attributes:
        params: the K coefficients and thresholds, then the free parameters of sigma.
        sigma, sigma_se: the latent covariance `[p, p]` and its standard errors, which are zero where it is fixed.
        llf, llf_mc_se: a fresh estimate of the log-likelihood, and its Monte Carlo standard error.
        nobs: the number of rows, or the sum of their counts.
        se_kind: the information matrix behind the standard errors. One that does not exist is NaN, with a warning.
        mc_error: the largest Monte Carlo error of an estimate in standard errors; 0 if the fit is exact.
        terms: outcome and term of each coefficient; the outcome is None for a shared one.
        independence: the test against independent outcomes; None where that is no special case of the model.
        history: the figures of each iteration.
        prior: `weak` if the estimates are penalised; `llf` is the plain log-likelihood all the same.
        diverging: the parameters that separation leaves with no finite estimate.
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
    response: str = "binary"
    independence: ChiSquared | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    prior: str | None = None
    diverging: list[str] = field(default_factory=list)
    _assumptions: Assumptions = field(default_factory=Assumptions)
    _covariance: pd.DataFrame
    _uncertainty: Uncertainty | None = None
    _fitted: Fitted | None = None

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), index=self.params.index)

    @property
    def aic(self) -> float:
        return 2 * len(self.params) - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * len(self.params) - 2 * self.llf

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return self._covariance.copy()

    def _spread(self) -> Uncertainty:
        return self._uncertainty or Uncertainty.plain(self._covariance.to_numpy())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals. Those of correlations are made on Fisher's z scale, so they stay inside (-1, 1)."""
        return self.tidy(alpha)[["lower", "upper"]]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each parameter: `outcome`, `term`, `estimate`, `se`, `z`, `p_value`, `lower` and `upper`."""
        estimate, se, k = self.params.to_numpy(), self.bse.to_numpy(), len(self.terms)
        columns = wald_columns(estimate, se, alpha)
        if np.allclose(np.diag(self.sigma), 1) and (np.diag(self.sigma_se) == 0).all():
            rho = estimate[k:]
            for end in columns["lower"], columns["upper"]:
                end[k:] = np.tanh(np.arctanh(rho) + (end[k:] - rho) / (1 - rho**2))
        terms = [*self.terms, *((None, name) for name in self.params.index[k:])]
        return pd.DataFrame(terms, self.params.index, ["outcome", "term"]).assign(estimate=estimate, se=se, **columns)

    def summary(self) -> Summary:
        """The table to read."""
        return summarise(self)

    def wald_test(self, hypothesis: str | Sequence[str]) -> ChiSquared:
        """Test linear hypotheses together, such as `y1: age = y2: age; y1: income = 0`.

        A term alone, such as `age` or `C(region)`, says that it is zero in every equation.
        """
        return hypotheses.wald_test(self, hypothesis)

    def lr_test(self, other: "Result") -> ChiSquared:
        """The likelihood ratio test between this fit and another of the same rows, one nested in the other."""
        return hypotheses.lr_test(self, other)

    def plot(self, kind: str = "coefficients") -> "Figure":
        """A Matplotlib figure: `coefficients`, `correlations`, `convergence` or `patterns`."""
        return choose("plot", kind, PLOTS)(self)

    def save(self, path: str | Path) -> None:
        """Write one JSON file for `torchprobit.load`. It includes the rows and columns that were fitted."""
        storage.write(self, Path(path).expanduser(), with_model=True)

    def to_dict(self) -> dict[str, Any]:
        """The contents of `result.json`, with None for NaN."""
        return storage.to_document(self)

    def __repr__(self) -> str:
        return f"<Result: {len(self.sigma)} outcomes, {self.nobs} observations, log-likelihood {self.llf:.2f}>"


def load(path: str | Path, *, trusted: bool = False) -> Result:
    """Read a saved fit or a run's folder. A formula with more than the usual transforms in it needs `trusted`."""
    return Result(**storage.read(Path(path).expanduser(), trusted))
