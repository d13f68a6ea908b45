import numpy as np
import pytest
from exact import hessian
from scipy.optimize import minimize

from torchprobit import ProbitError, fit
from torchprobit.training import MonteCarloEM

#: The correlations 01, 02 and 12, from the parameters after the coefficients.
PATTERNS = {
    "exchangeable": lambda rho: [rho, rho, rho],
    "ar1": lambda rho: [rho, rho**2, rho],
    "independent": lambda: [0, 0, 0],
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["accelerated", MonteCarloEM(particles=256)], ids=["accelerated", "em"])
@pytest.mark.parametrize("covariance", PATTERNS)
def test_structures_reach_the_exact_maximum(panel, covariance, method):
    def loss(point):
        return -panel.loglik([*point[:2], *PATTERNS[covariance](*point[2:])], 3)

    result = fit(panel.formula, panel.frame, id="id", occasion="t", covariance=covariance, method=method, sampler="ghk")
    exact = minimize(loss, np.zeros(len(result.params))).x
    se = np.sqrt(np.diag(np.linalg.inv(hessian(loss, exact))))
    assert (np.abs(result.params - exact) / se).max() < 4 * 0.01
    assert result.bse.to_numpy() == pytest.approx(se, rel=0.03)
    if covariance == "ar1":
        assert result.sigma_se.iloc[0, 2] == pytest.approx(2 * abs(result.params["rho"]) * result.bse["rho"])


def test_a_pattern_needs_correlation_form(panel):
    with pytest.raises(ProbitError, match='needs invariance="correlation"'):
        fit(panel.formula, panel.frame, id="id", occasion="t", covariance="ar1", invariance="projected")


@pytest.mark.parametrize("options", [{"covariance": "ar1"}, {"fixed": {"sigma[0, 2]": 0}}])
def test_a_pair_never_seen_together_is_harmless_without_a_correlation_of_its_own(panel, options):
    rotating = panel.frame[panel.frame.t != 2 * (panel.frame.id % 2)]
    result = fit(panel.formula, rotating, id="id", occasion="t", **options)
    assert (result.converged, result.warnings) == (True, [])
