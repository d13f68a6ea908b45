"""The prior, profile intervals and boundaries, for confirmatory factors and for a covariance by level."""

import numpy as np
import pandas as pd
import pytest
from exact import gradient, hard_orthant_log_probs
from scipy.stats import chi2

import torchprobit
from torchprobit import BoundaryWarning, ProbitError

CRITICAL = chi2.ppf(0.95, 1)


def one_factor(loadings, n, seed):
    rng, loadings = np.random.default_rng(seed), np.array(loadings)
    latent = rng.normal(size=(n, 1)) * loadings + rng.normal(size=(n, len(loadings))) * np.sqrt(1 - loadings**2)
    return pd.DataFrame(1.0 * (latent > 0.2), columns=[*"abcde"[: len(loadings)]])


def loglik(frame, intercepts, sigma):
    patterns = frame.value_counts()
    responses = np.array([*patterns.index])
    return patterns.to_numpy() @ hard_orthant_log_probs(np.tile(intercepts, (len(responses), 1)), sigma, responses)


def assert_is_the_maximum(fit, objective):
    step = fit.cov_params().to_numpy() @ gradient(objective, fit.params.to_numpy())
    assert fit.converged
    assert np.abs(step / fit.bse).max() < 4 * max(fit.mc_error, 0.001)


@pytest.fixture(scope="module")
def sites():
    parts = one_factor([0.8, 0.8], 150, seed=0).assign(site="x"), one_factor([0.5, -0.6], 100, seed=1).assign(site="y")
    return pd.concat(parts, ignore_index=True)


def test_the_prior_of_a_pattern():
    frame = one_factor([0.9, 0.6, 0.5], 120, seed=0)

    def objective(point):
        uniquenesses = 1 - point[3:] ** 2
        sigma = np.outer(point[3:], point[3:]) + np.diag(uniquenesses)
        return loglik(frame, point[:3], sigma) + np.log(uniquenesses).sum()

    assert_is_the_maximum(torchprobit.fit("a + b + c ~ 1", frame, factors="f: a + b + c", prior="weak"), objective)


def test_a_profile_of_a_loading_inverts_the_likelihood_ratio_test():
    model = {"formula": "a + b + c ~ 1", "frame": one_factor([0.7, 0.6, 0.7], 600, seed=0), "factors": "f: a + b + c"}
    fit = torchprobit.fit(**model)
    for end in fit.conf_int(method="profile", parameters="loading[b, f]").iloc[0]:
        held = torchprobit.fit(**model, fixed={"loading[b, f]": end})
        # An end is placed to 0.02 of a standard error, which moves the statistic by 2 * 1.96 times that.
        assert 2 * (fit.llf - held.llf) == pytest.approx(CRITICAL, abs=4 * 0.08)


def test_an_item_that_repeats_another_is_named():
    frame = one_factor([0.7, 0.6, 0.7], 400, seed=0).assign(d=lambda frame: frame["a"])
    with pytest.warns(BoundaryWarning, match="no variance"):
        fit = torchprobit.fit("a + b + c + d ~ 1", frame, factors="f: a + b + c + d")
    assert fit.bse.isna()[["loading[a, f]", "loading[d, f]", "loading[b, f]"]].tolist() == [True, True, False]


def test_a_pattern_with_too_many_parameters_is_refused():
    with pytest.raises(ProbitError, match="parameters for"):
        torchprobit.fit("a + b + c ~ 1", one_factor([0.7] * 3, 100, seed=0), factors="f: a + b + c; g: a + b + c")


def test_each_level_has_a_prior(sites):
    def objective(point):
        return sum(
            loglik(rows[["a", "b"]], point[:2], np.array([[1, rho], [rho, 1]])) + np.log(1 - rho**2)
            for rho, (_, rows) in zip(point[2:], sites.groupby("site"), strict=True)
        )

    assert_is_the_maximum(torchprobit.fit("a + b ~ 1", sites, covariance_by="site", prior="weak"), objective)


def test_a_levels_profile_is_that_of_its_rows_alone(sites):
    together = torchprobit.fit("a + b ~ site", sites, covariance_by="site")
    alone = torchprobit.fit("a + b ~ 1", sites[sites["site"] == "y"])
    np.testing.assert_allclose(
        together.conf_int(method="profile", parameters="sigma[a, b | site=y]"),
        alone.conf_int(method="profile", parameters="sigma[a, b]"),
        atol=0.02 * alone.bse["sigma[a, b]"],
    )


@pytest.mark.slow
def test_a_boundary_in_one_level_leaves_the_others_errors(sites):
    frame = sites.assign(b=sites["b"].where(sites["site"] == "y", sites["a"]))
    with pytest.warns(BoundaryWarning, match="rows with site=x may be too few"):
        together = torchprobit.fit("a + b ~ site", frame, covariance_by="site")
    alone = torchprobit.fit("a + b ~ 1", sites[sites["site"] == "y"])
    assert np.isnan(together.bse["sigma[a, b | site=x]"])
    assert together.bse["sigma[a, b | site=y]"] == pytest.approx(alone.bse["sigma[a, b]"], rel=0.02)


def test_exploratory_factors_by_level_fit_as_each_level_does_alone():
    parts = one_factor([0.7, 0.6, 0.7, 0.5], 400, seed=0), one_factor([0.6, -0.7, 0.5, 0.7], 400, seed=1)
    frame, options = (
        pd.concat(parts, keys=["x", "y"], names=["site"]).reset_index(),
        {"covariance": "factor", "factors": 1},
    )
    together = torchprobit.fit("a + b + c + d ~ site", frame, covariance_by="site", **options)
    alone = [torchprobit.fit("a + b + c + d ~ 1", part, **options) for part in parts]
    error = np.linalg.norm([fit.llf_mc_se for fit in (together, *alone)])
    assert together.llf == pytest.approx(sum(fit.llf for fit in alone), abs=4 * error + 1e-3)
