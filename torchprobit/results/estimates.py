"""A fit's numbers, with their names."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.compact import may_be_compact
from torchprobit.errors import ProbitError, ProbitWarning
from torchprobit.model.structures import MOST_DENSE
from torchprobit.options import option
from torchprobit.results.fitted import Fitted
from torchprobit.results.loadings import Loadings
from torchprobit.results.sigma import FittedSigma
from torchprobit.results.statistics import Assumptions, AtUsualGap, ChiSquared, on_fishers_scale, wald_columns
from torchprobit.results.uncertainty import Uncertainty


class NoFactorsError(ProbitError, AttributeError):
    """Also an AttributeError, so that `hasattr` works."""


@may_be_compact("sigma", "sigma_se")
@dataclass(frozen=True, kw_only=True, repr=False)
class Estimates:
    """Estimates under the names that statsmodels uses.

    Attributes:
        params: the K coefficients, thresholds and measured outcomes' standard deviations; then sigma's free parameters.
        sigma, sigma_se: the latent covariance `[p, p]` and its standard errors, which are zero where it is fixed.
            Beyond 100 outcomes they are worked out when they are first read.
        llf, llf_mc_se: a fresh estimate of the log-likelihood, and its Monte Carlo standard error.
        nobs: the number of rows, or the sum of their counts.
        se_kind: the information matrix behind the standard errors. One that does not exist is NaN, with a warning.
        mc_error: the largest Monte Carlo error of an estimate in standard errors; 0 if the fit is exact.
        terms: outcome and term of each coefficient; the outcome is None for a shared one.
        independence: the test against independent outcomes; None where that is no special case of the model.
        history: the figures of each iteration.
        prior: `weak` if the estimates are penalised; `llf` is the plain log-likelihood all the same.
        diverging: the parameters that separation leaves with no finite estimate.
        environment: the versions, the CPU or GPU, and the threads; None if an earlier release made the fit.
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
    environment: dict[str, Any] | None = None
    _assumptions: Assumptions = field(default_factory=Assumptions)
    #: The kind of each outcome column, if the formula declares any.
    _kinds: dict[str, str] = field(default_factory=dict)
    _errors: np.ndarray
    _covariance: np.ndarray | None
    _uncertainty: Uncertainty | None
    _loadings: Loadings | None = None
    _at_usual_gap: AtUsualGap | None = None
    _sigma: FittedSigma | None = None
    _fitted: Fitted | None = None

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(self._errors, index=self.params.index, copy=True)

    @property
    def _outcomes(self) -> pd.Index:
        return vars(self)["sigma"].index

    @property
    def _outcome_columns(self) -> list[str]:
        """The table's outcome columns. A long table has one for all its occasions."""
        is_wide = any(outcome in self._outcomes for outcome, _ in self.terms)
        return [*self._outcomes] if is_wide else [*self._fitted.coded.coding.columns] if self._fitted else ["outcome"]

    def _factors(self) -> Loadings:
        if self._loadings is None:
            raise NoFactorsError(f"Only a fit with {option('covariance', 'factor')} has loadings and factor scores.")
        return self._loadings

    @property
    def _n_free(self) -> int:
        """The number of free parameters. A rotation of exploratory factors does not change the model, so it does not
        count.
        """
        if self._loadings is None:
            return len(self.params)
        return len(self.terms) + self._loadings.values.numel() - math.comb(self._loadings.values.shape[1], 2)

    @property
    def _for_answers(self) -> tuple[pd.Series, Uncertainty | None]:
        """The parameters and their uncertainty, with any factors made independent."""
        if self._loadings is None or self._loadings.correlations is None:
            return self.params, self._uncertainty
        loadings, uncertainty = self._loadings.orthogonal(self._spread())
        return loadings.params(self.params.iloc[: len(self.terms)], [*self._outcomes]), uncertainty

    @property
    def aic(self) -> float:
        return 2 * self._n_free - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * self._n_free - 2 * self.llf

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        matrix = self._spread().of_parameters() if self._covariance is None else self._covariance
        return pd.DataFrame(matrix, self.params.index, self.params.index, copy=True)

    def _spread(self) -> Uncertainty:
        if self._uncertainty is None:
            raise ProbitError("This result.json alone has only standard errors. Load the run's folder.")
        return self._uncertainty

    @property
    def _n_scales(self) -> int:
        return self._sigma.n_scales if self._sigma else 0

    @property
    def _deviations_of_effects(self) -> list[int]:
        """The places in `params` of the random effects' standard deviations."""
        if not (self._sigma and self._sigma.has_effects):
            return []
        return [
            place for place in range(len(self.terms), len(self.params)) if self.params.index[place].startswith("sd[")
        ]

    def _are_correlations(self, estimates: np.ndarray) -> np.ndarray:
        """Which of theta's `estimates` are correlations. A covariance structure may have parameters that are not."""
        if self._loadings or len(self._outcomes) > MOST_DENSE or (self._sigma and self._sigma.is_essential):
            pattern = r"rho|(rho|cor)\[.*" + r"|sigma\[.*" * (self.response != "multinomial")
            return self.params.index[len(self.terms) :].str.fullmatch(pattern) & (abs(estimates) < 1)
        has_unit_variances = np.allclose(np.diag(self.sigma), 1) and (np.diag(self.sigma_se) == 0).all()
        return np.isin(estimates.round(10), self.sigma.to_numpy().round(10)) & has_unit_variances

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each parameter: `outcome`, `term`, `estimate`, `se`, `z`, `p_value`, `lower` and `upper`."""
        estimate = self.params.to_numpy()
        se = self.bse.to_numpy()
        k = len(self.terms)
        columns = wald_columns(estimate, se, alpha)
        if self._at_usual_gap:
            for name, value in self._at_usual_gap.columns(alpha).items():
                columns[name][-1:] = value
        else:
            correlations = k + np.flatnonzero(self._are_correlations(estimate[k:]))
            for end in columns["lower"], columns["upper"]:
                end[correlations] = on_fishers_scale(estimate[correlations], end[correlations])
        # A standard deviation is positive, so it has no test against zero, and its interval is made on the log scale.
        scales = [*range(k - self._n_scales, k), *self._deviations_of_effects]
        columns["z"][scales] = columns["p_value"][scales] = np.nan
        scales = [place for place in scales if estimate[place]]
        for end in columns["lower"], columns["upper"]:
            end[scales] = estimate[scales] * np.exp(end[scales] / estimate[scales] - 1)
        terms = [*self.terms, *((None, name) for name in self.params.index[k:])]
        return pd.DataFrame(terms, self.params.index, ["outcome", "term"]).assign(estimate=estimate, se=se, **columns)
