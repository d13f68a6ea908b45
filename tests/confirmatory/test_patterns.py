"""Named factors, against a likelihood by quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from exact import bivariate_cdf
from scale_models import ITEMS, PATTERN, assert_is_the_maximum, joint, latent, loglik, matrices, table
from scipy.optimize import minimize_scalar
from scipy.stats import chi2, multivariate_normal

import torchprobit
from torchprobit import BoundaryWarning, ProbitError

FORMULA = "a* + b* ~ 1"


@pytest.fixture(scope="module")
def frame():
    return table()


@pytest.fixture(scope="module")
def result(frame):
    return torchprobit.fit(FORMULA, frame, covariance="factor", factors=PATTERN)


def objective_of(result, frame, fixed=None):
    return lambda point: loglik(frame, *matrices(result.params.index, point, fixed))


@pytest.mark.parametrize("sampler", [None, "ghk"])
def test_a_pattern_with_an_item_on_two_factors(frame, sampler):
    result = torchprobit.fit(FORMULA, frame, factors={"f": "a*", "g": ["b1:b4", "a4"]}, sampler=sampler)
    assert_is_the_maximum(result, objective_of(result, frame))
    assert [*result.params.index[-3:]] == ["loading[b4, g]", "loading[a4, g]", "cor[f, g]"]
    assert result.loadings.loc["b1", "f"] == 0
    assert result.factor_correlations.loc["g", "f"] == result.params["cor[f, g]"]


def test_the_first_item_settles_the_sign(frame, result):
    other = torchprobit.fit(FORMULA, frame, factors="f: a2 + a*; g: b* + a4")
    np.testing.assert_allclose(other.loadings, result.loadings * [-1, 1], atol=0.06 * result.bse.max())
    assert other.params["cor[f, g]"] < 0 < other.params["loading[a2, f]"]
    assert_is_the_maximum(other, objective_of(other, frame))


def test_fixed_values_and_nested_patterns(frame, result):
    fixed = {"cor[f, g]": 0.2, "loading[a1, f]": -0.6}
    held = torchprobit.fit(FORMULA, frame, factors=PATTERN, fixed={"cor[g,f]": 0.2, "loading[a1, f]": -0.6})
    assert_is_the_maximum(held, objective_of(held, frame, fixed))
    assert (held.loadings.loc["a1", "f"], held.factor_correlations.loc["f", "g"]) == (-0.6, 0.2)
    simple, free = torchprobit.fit(FORMULA, frame, factors="f: a*; g: b*"), torchprobit.fit(FORMULA, frame)
    assert result.lr_test(simple).pvalue == pytest.approx(chi2.sf(2 * (result.llf - simple.llf), 1))
    assert result.lr_test(free).df == 28 - 10


def test_a_factor_beside_a_general_one_and_an_item_on_none(frame):
    pattern, fixed = "f: a* + b1:b3; g: b1:b3", {"cor[f, g]": 0.0}
    result = torchprobit.fit(FORMULA, frame, factors=pattern, fixed=fixed)
    assert_is_the_maximum(result, objective_of(result, frame, fixed))
    assert (result.sigma["b4"].drop("b4") == 0).all()


def test_scores_and_reliability(frame, result):
    point = torch.tensor(result.params.to_numpy())
    factors, weights = joint(frame, *matrices(result.params.index, point))
    weights = weights / weights.sum(1, keepdim=True)
    means, deviations = result.factor_scores(return_sd=True, n_particles=4096)
    np.testing.assert_allclose(means, weights @ factors.T, atol=4 / 4096**0.5)
    spreads = (weights @ factors.T.square() - (weights @ factors.T).square()).sqrt()
    np.testing.assert_allclose(deviations, spreads, atol=4 / 4096**0.5)

    def omega(point):
        """The items of f have only a4 on another factor."""
        _, loadings, correlation = matrices(result.params.index, point)
        own, other = loadings[:4, 0].abs(), loadings[3, 1]
        errors = 4 - own.square().sum() - other**2 - 2 * correlation * own[3] * other
        return own.sum() ** 2 / (own.sum() ** 2 + other**2 + 2 * correlation * own.sum() * other + errors)

    slopes, found = torch.autograd.functional.jacobian(omega, point).numpy(), result.reliability().loc["f"]
    assert found.estimate == pytest.approx(float(omega(point)))
    assert found.se == pytest.approx(np.sqrt(slopes @ result.cov_params() @ slopes))
    assert "reliability (omega)" in result.summary()


@pytest.mark.slow
def test_residuals_show_the_pair_that_the_pattern_misses():
    rng = np.random.default_rng(1)
    values = latent(rng, 3000)
    values[:, [0, 4]] += rng.normal(size=(3000, 1)) * 0.8
    frame = pd.DataFrame(values > 0, columns=ITEMS)
    result = torchprobit.fit(FORMULA, frame, factors=PATTERN)
    residuals = result.residual_correlations()
    assert set(residuals.abs().stack().idxmax()) == {"a1", "b1"}
    signs, means = 2 * frame[["a1", "b1"]].to_numpy() - 1, result.params[["a1: Intercept", "b1: Intercept"]].to_numpy()
    kinds, counts = np.unique(signs, axis=0, return_counts=True)

    def loss(rho):
        return -counts @ np.log([bivariate_cdf(*(own * means), own.prod() * rho) for own in kinds]).ravel()

    alone = minimize_scalar(loss, bounds=(-0.9, 0.9)).x
    assert residuals.loc["a1", "b1"] == pytest.approx(alone - result.sigma.loc["a1", "b1"], abs=1e-4)
    np.testing.assert_array_equal(result.plot("residuals").axes[0].images[0].get_array(), residuals)


def test_measured_items_have_the_normal_likelihood():
    frame = pd.DataFrame(latent(np.random.default_rng(2), 400) * np.arange(1, 9), columns=ITEMS)
    result = torchprobit.fit("continuous(a*) + continuous(b*) ~ 1", frame, factors=PATTERN)

    def objective(point):
        means, loadings, correlation = matrices(result.params.index, point)
        common = loadings @ (correlation + (1 - correlation) * torch.eye(2).double()) @ loadings.T
        sigma = (common + (1 - common.diagonal()).diag()) * point[8:16].outer(point[8:16])
        return torch.distributions.MultivariateNormal(means, sigma).log_prob(torch.tensor(frame.to_numpy())).sum()

    assert_is_the_maximum(result, objective)
    assert result.llf == pytest.approx(multivariate_normal(result.params[:8], result.sigma).logpdf(frame).sum())
    loadings, deviations = result.loadings.to_numpy(), result.params[8:16].to_numpy()
    across = result.factor_correlations.to_numpy() @ loadings.T * deviations
    regressed = (frame - result.params[:8].to_numpy()) @ np.linalg.solve(result.sigma, across.T)
    np.testing.assert_allclose(result.factor_scores(), regressed, atol=1e-8)


def test_an_item_that_repeats_another_is_named(frame):
    with pytest.warns(BoundaryWarning, match="leave a1, a2 no variance"):
        torchprobit.fit("a* ~ 1", frame.assign(a2=frame.a1), factors="f: a*")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": "f: a1 + a2"}, "f needs a third item"),
        ({"factors": "f: a*; g: b1"}, "g needs a third item"),
        ({"factors": "h: a* + b*; f: a*; g: b*"}, "can be mixed with each other"),
        ({"factors": "f: a1 + a2 + c"}, "Unknown outcome 'c'"),
        ({"factors": "f: a*; f: b*"}, "named once"),
        ({"factors": "a1 + a2 + a3"}, "have the form"),
        ({"factors": "a1: a*"}, "name of an outcome"),
        ({"factors": PATTERN, "rotation": "varimax"}, "not rotated"),
        ({"factors": PATTERN, "covariance": "exchangeable"}, "are for covariance"),
        ({"factors": PATTERN, "fixed": {"loading[a1, g]": 0.2}}, "not in the pattern"),
        ({"factors": PATTERN, "fixed": {"cor[f, g]": 1.5}}, "between -1 and 1"),
        ({"factors": PATTERN, "fixed": {"loading[a1, h]": 0.5}}, r"loading\[a1, h\]"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(ProbitError, match=message):
        torchprobit.fit(FORMULA, frame, **options)


def test_it_is_saved_whole(result, tmp_path):
    result.save(tmp_path / "fit.json")
    loaded = torchprobit.load(tmp_path / "fit.json")
    for answer in "reliability", "factor_scores", "predict", "residual_correlations":
        pd.testing.assert_frame_equal(getattr(loaded, answer)(), getattr(result, answer)())
    assert loaded.summary() == result.summary()


def test_the_command(frame, result, command, tmp_path):
    frame.to_csv("items.csv", index=False)
    words = "data=file", "data.path=items.csv", f"data.formula={FORMULA}", "covariance=factor"
    command(*words, f"factors={PATTERN}", "hydra.run.dir=run")
    found = json.loads((tmp_path / "run/result.json").read_text())["parameters"]
    assert found["names"] == [*result.params.index]
    np.testing.assert_allclose(found["estimates"], result.params, atol=0.06 * result.bse.max())
    np.testing.assert_allclose(torchprobit.load(tmp_path / "run/result.json").loadings, result.loadings, atol=0.01)


def test_the_slopes_of_sigma_are_those_of_autograd(result):
    space, theta = result._sigma.space, torch.tensor(result.params[8:].to_numpy())
    torch.testing.assert_close(
        space.covariance.slopes(theta, space), torch.autograd.functional.jacobian(space.entries_at, theta)
    )


@pytest.mark.slow
@pytest.mark.parametrize("value", [-0.3, 0.3])
@pytest.mark.parametrize(
    ("pattern", "sign"), [(PATTERN, 1), ("f: a2 + a*; g: b* + a4", -1), ("f: a*; g: b3 + b* + a4", -1)]
)
def test_a_fixed_correlation_is_between_factors_whose_first_items_load_positively(frame, result, pattern, sign, value):
    held = torchprobit.fit(FORMULA, frame, factors=pattern, fixed={"cor[f, g]": value})
    assert np.sign(held.loadings.loc["a1", "f"] * held.loadings.loc["b1", "g"]) == sign
    assert (held.params.filter(like="loading").iloc[[0, 4]] > 0).all()
    assert (result.llf - held.llf > 10) == (sign * value < 0)


def test_patterns_that_are_not_nested(frame, result):
    with pytest.raises(ProbitError, match="a loading that the other lacks"):
        result.lr_test(torchprobit.fit(FORMULA, frame, factors="f: a1:a3 + b1; g: a4 + b2:b4"))
    with pytest.warns(BoundaryWarning, match="only a guide"):
        result.lr_test(torchprobit.fit(FORMULA, frame, factors="f: a* + b*"))


def test_scales_that_nobody_has_both_of(frame):
    apart = pd.concat([frame[ITEMS[:4]][:450], frame[ITEMS[4:]][450:]])
    with pytest.raises(ProbitError, match=r"never observed together. The data cannot tell cor\[f, g\]\."):
        torchprobit.fit(FORMULA, apart, factors="f: a*; g: b*")
