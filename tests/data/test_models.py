"""Offsets, fixed parameters, weights and kinds of standard error."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from exact import orthant_log_probs, symmetric
from scipy.optimize import approx_fprime, minimize

from torchprobit import ProbitError, fit
from torchprobit.training import MonteCarloEM

#: Four Monte Carlo standard errors at the default precision.
NOISE = 4 * 0.01


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 400))
    noise = rng.multivariate_normal(np.zeros(3), symmetric([0.5, 0.2, -0.3], 3, 3), 400)
    a, b, c = (np.outer(x, [0.7, -0.4, 0.2]) + w[:, None] / 2 + noise > 0).T.astype(int)
    return pd.DataFrame({"a": a, "b": b, "c": c, "x": x, "w": w, "g": rng.integers(30, size=400), "s": np.exp(w / 2)})


def row_logliks(frame, point):
    """Of `a + b ~ x`."""
    means = sm.add_constant(frame.x.to_numpy()) @ point[:4].reshape(2, 2).T
    return orthant_log_probs(means, symmetric(point[4:], 2, 2), frame[["a", "b"]].to_numpy())


def assert_close(result, expected):
    assert (np.abs(result.params - expected) / result.bse).max() < NOISE


def test_an_offset_agrees_with_statsmodels(frame):
    theirs = sm.Probit(frame.a, sm.add_constant(frame.x), offset=frame.w.to_numpy() / 2).fit(disp=0)
    assert_close(fit("a ~ x + offset(w / 2)", frame), theirs.params.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["accelerated", MonteCarloEM(particles=128)], ids=["accelerated", "em"])
def test_fixing_a_coefficient_and_a_correlation(frame, method):
    def loss(v):
        means = np.column_stack([v[0] + 0.5 * frame.x, v[1] + v[2] * frame.x, v[3] + v[4] * frame.x])
        return -orthant_log_probs(means, symmetric([v[5], 0.3, v[6]], 3, 3), frame[["a", "b", "c"]].to_numpy()).sum()

    result = fit("a + b + c ~ x", frame, fixed={"a: x": 0.5, "sigma[c,a]": 0.3}, method=method, sampler="ghk")
    assert_close(result, minimize(loss, np.zeros(7), bounds=[(None, None)] * 5 + [(0, 0.82), (-0.25, 0.25)]).x)
    assert (result.sigma.loc["a", "c"], result.sigma_se.loc["a", "c"]) == (0.3, 0)


@pytest.mark.parametrize(
    ("options", "kind"),
    [({"se": "outer_product"}, "outer_product"), ({"sampling_weights": "s"}, "robust"), ({"cluster": "g"}, "cluster")],
)
def test_standard_errors_agree_with_numerical_scores(frame, options, kind):
    result = fit("a + b ~ x", frame, **options)
    weights = frame.s.to_numpy() if "sampling_weights" in options else np.ones(len(frame))

    def scores(point):
        return approx_fprime(point, lambda v: weights * row_logliks(frame, v), 1e-6)

    point = minimize(lambda v: -weights @ row_logliks(frame, v), np.zeros(5), bounds=[(-0.95, 0.95)] * 5).x
    bread = np.linalg.inv(approx_fprime(point, lambda v: scores(v).sum(0), 1e-3))
    totals = pd.DataFrame(scores(point)).groupby(frame.g if kind == "cluster" else frame.index).sum().to_numpy()
    meat = totals.T @ totals * (30 / 29 if kind == "cluster" else 1)
    expected = np.linalg.inv(meat) if kind == "outer_product" else bread @ meat @ bread
    assert result.se_kind == kind
    assert_close(result, point)
    assert result.bse.to_numpy() == pytest.approx(np.sqrt(np.diag(expected)), rel=0.03)


def test_an_outcome_as_a_regressor(frame):
    recursive = fit("a ~ x + w; b ~ x + a", frame.assign(a=frame.a.map({0: "no", 1: "yes"})))
    assert_close(recursive, fit("a ~ x + w; b ~ x + copy", frame.assign(copy=frame.a)).params.to_numpy())


def test_permuting_rows_and_outcomes(frame):
    plain, permuted = fit("a + b ~ x", frame), fit("b + a ~ x", frame.sample(frac=1, random_state=0))
    assert (np.abs(permuted.params.to_numpy()[[2, 3, 0, 1, 4]] - plain.params) / plain.bse).max() < NOISE * 2**0.5


def test_unused_levels_rare_outcomes_and_huge_linear_predictors():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(size=2990), np.linspace(-200, 200, 10)])
    group = pd.Categorical(rng.choice(["u", "v"], 3000), categories=["t", "u", "v"])
    table = pd.DataFrame({"y": -2.7 + 0.5 * x + rng.normal(size=3000) > 0, "x": x, "group": group})
    theirs = sm.Probit(table.y, np.column_stack([np.ones(3000), x, group == "v"])).fit(disp=0)
    assert table.y.mean() < 0.015
    assert_close(fit("y ~ x + group", table), theirs.params.to_numpy())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fixed": {"a: y": 1}}, "Did you mean"),
        ({"fixed": {"sigma[a, b]": 1}}, "between -1 and 1"),
        ({"fixed": {"sigma[a, b]": 0.9, "sigma[a, c]": 0.9, "sigma[b, c]": -0.9}}, "positive definite"),
        ({"fixed": {"a: x": 1}, "invariance": "projected"}, "set the scale"),
        ({"se": "cluster"}, "needs cluster"),
        ({"se": "observed", "sampling_weights": "s"}, "not valid"),
        ({"method": MonteCarloEM(particles=10**11)}, "memory"),
    ],
)
def test_refusals(frame, options, cause):
    with pytest.raises(ProbitError, match=cause):
        fit("a + b + c ~ x", frame, **options)


def test_too_many_outcomes(frame):
    with pytest.raises(ProbitError, match="limit is 100"):
        fit("a ~ 1", frame, id="g", occasion="x")


def test_coefficients_by_occasion_are_the_wide_model(frame):
    long = frame.reset_index().melt(["index", "x"], ["a", "b"], var_name="t", value_name="y")
    by_occasion = fit("y ~ 0 + t + t:x", long, id="index", occasion="t")
    wide = fit("a + b ~ x", frame)
    assert (np.abs(by_occasion.params.to_numpy()[[0, 2, 1, 3, 4]] - wide.params) / wide.bse).max() < NOISE * 2**0.5


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["smc", "gibbs"])
def test_the_papers_em_takes_missing_responses_counts_and_offsets(frame, sampler):
    table = frame.assign(b=frame.b.mask(frame.index % 5 == 0), count=1 + frame.index % 2)[:120]
    model = {"formula": "a + b ~ x + offset(w / 2)", "frame": table, "weights": "count"}
    result, exact = fit(**model, method=MonteCarloEM(particles=400), sampler=sampler), fit(**model)
    # Five times as much information is missing as observed; 40 iterates of 100 effective particles are averaged.
    assert (np.abs(result.params - exact.params) / exact.bse).max() < 4 * np.sqrt(5 / (40 * 100))
