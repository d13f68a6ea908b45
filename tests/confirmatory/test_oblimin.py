"""The oblique rotation of exploratory factors."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scale_models import table
from scipy.optimize import minimize

import torchprobit
from torchprobit.reporting.reference import errors_from


@pytest.fixture(scope="module")
def plain():
    return torchprobit.fit("a* + b* ~ 1", table(), covariance="factor", factors=2)


def oblimin(loadings, start):
    """The loadings and then the correlation, by a search over the angles of the two axes. Also those angles."""

    def turned(angles):
        return loadings @ np.linalg.inv([np.cos(angles), np.sin(angles)]).T

    options = {"xatol": 1e-12, "fatol": 1e-18, "maxiter": 2000}
    angles = minimize(lambda own: (turned(own).prod(1) ** 2).sum(), start, method="Nelder-Mead", options=options).x
    return np.append(turned(angles), np.cos(angles[0] - angles[1])), angles


@pytest.mark.slow
def test_loadings_correlation_and_their_errors(plain):
    result, loadings = plain.rotated("oblimin"), plain.loadings.to_numpy()
    axes = np.linalg.inv(np.linalg.lstsq(loadings, result.loadings)[0]).T
    found, angles = oblimin(loadings, np.arctan2(axes[1], axes[0]) + 0.2)
    np.testing.assert_allclose(result.params[8:], found, atol=1e-6)
    assert result.factor_correlations.iloc[0, 1] == result.params["cor[1, 2]"]
    steps = np.eye(16).reshape(16, 8, 2) * 1e-3
    slopes = (
        np.array([oblimin(loadings + each, angles)[0] - oblimin(loadings - each, angles)[0] for each in steps]) / 2e-3
    )
    errors = np.sqrt(np.diag(slopes.T @ plain.cov_params().to_numpy()[8:, 8:] @ slopes))
    np.testing.assert_allclose(result.bse[8:], errors, rtol=1e-3)


def test_the_answers_do_not_depend_on_it(plain, tmp_path):
    result = torchprobit.fit("a* + b* ~ 1", table(), covariance="factor", factors=2, rotation="oblimin")
    result.save(tmp_path / "fit.json")
    rows, expected = table().head(), plain.probability("a1=1, b1=1", table().head(), interval=True)
    for each in result, torchprobit.load(tmp_path / "fit.json"):
        assert each.aic == plain.aic
        pd.testing.assert_frame_equal(each.sigma_se, plain.sigma_se)
        pd.testing.assert_series_equal(each.rotated("principal").bse, plain.bse)
        pd.testing.assert_frame_equal(each.probability("a1=1, b1=1", rows, interval=True), expected)
        common = each.factor_scores(rows, n_particles=4096) @ each.loadings.T
        np.testing.assert_allclose(common, plain.factor_scores(rows, n_particles=4096) @ plain.loadings.T, atol=4 / 64)
        assert "cor[1, 2]" in each.summary()


def test_a_sweep_measures_errors_whatever_the_rotations(plain):
    other = torchprobit.fit("a* + b* ~ 1", table(), covariance="factor", factors=2, seed=1)
    for reference, found in product([plain, plain.rotated("oblimin")], [other, other.rotated("oblimin")]):
        errors = errors_from(reference, [*found.params.index], found.params.to_numpy())
        assert 0 < np.abs(errors).max() < 4 * np.hypot(plain.mc_error, other.mc_error)
