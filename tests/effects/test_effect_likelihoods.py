"""Each way of integrating over random effects ends at the maximum of a likelihood that is computed without it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from effect_models import (
    by_level,
    covariance_of,
    grid,
    line,
    log_orthants,
    log_probit,
    normal_loglik,
    one_term_loglik,
    same,
    visits,
)
from mixed_models import assert_is_maximum
from scipy import stats
from scipy.special import logsumexp, ndtr

import torchprobit
from torchprobit.training import Accelerated, start

SLOPE = "Intercept", "x"


def test_an_intercept_in_groups_of_one_row_to_thousands():
    frame = visits([1, 1, 2, 3, 5, 8, 13, 40, 90, 300, 2500], deviations=(1, 0))
    fit = torchprobit.fit("y ~ x + (1 | g)", frame)
    assert (fit.mc_error, fit.nobs) == (0, len(frame))
    assert_is_maximum(fit, partial(one_term_loglik, frame, spacing=0.02))


def test_small_groups_with_a_large_variance():
    frame = visits([4] * 200, deviations=(3.5, 0))
    assert_is_maximum(torchprobit.fit("y ~ x + (1 | g)", frame), partial(one_term_loglik, frame, spacing=0.05))


@pytest.mark.parametrize("bars", ["|", "||"])
def test_a_slope(bars):
    frame = visits([3, 7, 12] * 20)
    fit = torchprobit.fit(f"y ~ x + (x {bars} g)", frame)
    assert ("cor[g: Intercept, x]" in fit.params) == (bars == "|")
    assert_is_maximum(fit, partial(one_term_loglik, frame, names=SLOPE))


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[6] * 60, [120, 30, 150, 5] * 3], ids=["dense", "over effects"])
def test_particles_in_place_of_quadrature(sizes):
    frame = visits(sizes)
    fit = torchprobit.fit("y ~ x + (x | g)", frame, method=Accelerated(quadrature=False))
    assert fit.mc_error > 0
    assert_is_maximum(fit, partial(one_term_loglik, frame, names=SLOPE, spacing=0.14))


def test_very_many_groups_start_from_some_and_share_their_rules(monkeypatch):
    frame = visits([4] * 1200, deviations=(1, 0))
    plain = torchprobit.fit("y ~ x + (1 | g)", frame)
    monkeypatch.setattr(start, "ROUGH_GROUPS", 300)
    monkeypatch.setattr("torchprobit.inference.effects.integrator.BLOCK_CELLS", 400)
    fit = torchprobit.fit("y ~ x + (1 | g)", frame)
    assert fit.iterations < plain.iterations
    assert_is_maximum(fit, partial(one_term_loglik, frame))


@pytest.fixture(scope="module")
def pupils():
    rng, room = np.random.default_rng(1), np.arange(60).repeat(6)
    x, school = rng.normal(size=360), room // 4
    z = 0.6 * x + rng.normal(size=15)[school] + 0.8 * rng.normal(size=60)[room] + rng.normal(size=360)
    return pd.DataFrame({"school": school, "room": room, "within": room % 4, "x": x, "y": np.digitize(z, [-1, 0.7])})


@pytest.mark.slow
def test_nested_effects_on_an_ordinal_outcome(pupils):
    nodes, log_weights = grid(1, 0.2)

    def loglik(params):
        shifts = params["sd[school: Intercept]"] * nodes + params["sd[school:within: Intercept]"] * nodes.T
        cuts, means = np.array([-np.inf, params["y: 0|1"], params["y: 1|2"], np.inf]), params["y: x"] * pupils["x"]
        low, high = ((cuts[pupils["y"] + side] - means.to_numpy())[:, None, None] - shifts for side in (0, 1))
        rooms = logsumexp(by_level(pupils["room"], np.log((ndtr(high) - ndtr(low)).clip(1e-300))) + log_weights, axis=2)
        return logsumexp(by_level(np.arange(60) // 4, rooms) + log_weights, axis=1).sum()

    assert_is_maximum(torchprobit.fit("ordinal(y) ~ x + (1 | school/within)", pupils), loglik)


@pytest.mark.parametrize("terms", ["(1 | room) + (1 | school)", "(1 | school) + (1 | within:school)"])
def test_nesting_is_recognised_however_it_is_written(pupils, terms):
    fit, other = (torchprobit.fit(f"ordinal(y) ~ x + {own}", pupils) for own in ("(1 | school/room)", terms))
    assert other.mc_error == 0
    assert other.llf == pytest.approx(fit.llf, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n_people", [20, 45], ids=["dense", "over effects"])
def test_crossed_effects(n_people):
    rng, (person, item) = np.random.default_rng(2), np.divmod(np.arange(4 * n_people), 4)
    x, (inner, log_inner), (outer, log_outer) = rng.normal(size=len(item)), grid(1, 0.4, 5.6), grid(1, 0.25, 3.75)
    z = 0.5 * x + rng.normal(size=n_people)[person] + np.array([-0.9, -0.3, 0.3, 0.9])[item] + rng.normal(size=len(x))
    frame = pd.DataFrame({"person": person, "item": item, "x": x, "y": 1 * (z > 0)})

    def loglik(params):
        shifts = params["sd[item: Intercept]"] * outer + params["sd[person: Intercept]"] * inner.T
        cells = np.exp(log_probit(frame["y"], line(frame, params)[:, None] + shifts.ravel()))
        log_pairs = (log_outer[:, None] + log_outer).ravel()
        total = log_pairs[:, None] + log_pairs
        for a, b, c, d in cells.reshape(-1, 4, *shifts.shape):
            first, second = (a[:, None] * b).reshape(-1, len(inner)), (c[:, None] * d).reshape(-1, len(inner))
            total += np.log(first * np.exp(log_inner) @ second.T)
        return logsumexp(total)

    assert_is_maximum(torchprobit.fit("y ~ x + (1 | person) + (1 | item)", frame), loglik)


def test_a_linear_mixed_model_with_crossed_slopes_is_exact():
    frame = visits([10] * 25).assign(h=np.random.default_rng(3).integers(12, size=250))
    frame["w"] = 5000 + 40 * (frame["z"] + np.random.default_rng(4).normal(size=12)[frame["h"]])
    design = frame.assign(Intercept=1.0)[[*SLOPE]].to_numpy()

    def loglik(params):
        covariance = same(frame["g"]) * (design @ covariance_of(params, "g", SLOPE) @ design.T)
        covariance += params["sd[h: Intercept]"] ** 2 * same(frame["h"]) + params["sd[w]"] ** 2 * np.eye(250)
        return normal_loglik(frame["w"] - line(frame, params, "w"), covariance)

    fit = torchprobit.fit("continuous(w) ~ x + (x | g) + (1 | h)", frame)
    assert fit.mc_error == 0
    assert_is_maximum(fit, loglik)


def test_a_fit_that_ends_at_a_boundary_tries_again_from_larger_effects():
    rng, g = np.random.default_rng(24), np.arange(12).repeat(4)
    frame = pd.DataFrame({"g": g, "x": rng.normal(size=48), "z": rng.normal(size=48), "f": rng.choice([*"abc"], 48)})
    u, e = rng.normal(size=(4, 12))[:, g], rng.normal(size=(3, 48))
    frame["c"] = 100 + 10 * (frame["x"] * (1 + u[1] / 2) + u[0] / 2 + u[3] + e[0] / 2 + e[2])
    with pytest.warns(torchprobit.BoundaryWarning):
        fit = torchprobit.fit("continuous(c) ~ x + (x + z | g)", frame)
    assert fit.llf == pytest.approx(-184.083, abs=1e-3)  # As by lme4. The first start ends at -184.389.


def test_a_censored_outcome():
    frame, (nodes, log_weights) = visits([6] * 50, deviations=(1, 0)), grid(1, 0.1)
    frame["w"] = (30 * frame["z"]).clip(lower=0)

    def loglik(params):
        law = stats.norm(line(frame, params, "w")[:, None] + params["sd[g: Intercept]"] * nodes.T, params["sd[w]"])
        cells = np.where(frame[["w"]] > 0, law.logpdf(frame[["w"]]), law.logcdf(0))
        return logsumexp(by_level(frame["g"], cells) + log_weights, axis=1).sum()

    assert_is_maximum(torchprobit.fit("censored(w, lower=0) ~ x + (1 | g)", frame), loglik)


def two_outcomes(n_groups, size):
    rng, g = np.random.default_rng(5), np.arange(n_groups).repeat(size)
    z = rng.multivariate_normal([0.2, -0.3], [[0.8, 0.3], [0.3, 0.6]], n_groups, method="cholesky")[g]
    z += rng.multivariate_normal([0, 0], [[1, -0.4], [-0.4, 1]], len(g), method="cholesky")
    return pd.DataFrame({"g": g, "a": 1 * (z[:, 0] > 0), "b": 1 * (z[:, 1] > 0), "w": 7 * z[:, 1]})


def means_at_nodes(params, outcomes, spacing):
    (nodes, log_weights), names = grid(2, spacing, 5.6), [f"{name}: Intercept" for name in outcomes]
    return params[names].to_numpy() + nodes @ np.linalg.cholesky(covariance_of(params, "g", names)).T, log_weights


@pytest.mark.slow
@pytest.mark.parametrize(("n_groups", "size"), [(40, 4), (120, 3), (8, 51)], ids=["dense", "alike", "over effects"])
def test_two_binary_outcomes(n_groups, size):
    frame = two_outcomes(n_groups, size)
    counts = by_level(frame["g"], np.eye(4)[2 * frame["a"] + frame["b"]])

    def loglik(params):
        (means, log_weights), rho = means_at_nodes(params, "ab", 0.14), params["sigma[a, b]"]
        cells = [log_orthants(np.array(y), means, np.array([[1, rho], [rho, 1]])) for y in np.ndindex(2, 2)]
        return logsumexp(counts @ cells + log_weights, axis=1).sum()

    assert_is_maximum(torchprobit.fit("a + b ~ (1 | g)", frame), loglik)


@pytest.mark.slow
@pytest.mark.parametrize(("n_groups", "size"), [(40, 4), (110, 4), (7, 51)], ids=["dense", "alike", "over effects"])
def test_a_binary_and_a_continuous_outcome_with_missing_responses(n_groups, size):
    frame = two_outcomes(n_groups, size)
    frame["a"], frame["w"] = frame["a"].mask(frame.index % 11 == 0), frame["w"].mask(frame.index % 7 == 3)

    def loglik(params):
        (means, log_weights), rho = means_at_nodes(params, "aw", 0.14), params["cor[a, w]"]
        scores = (frame[["w"]].to_numpy() - means[:, 1]) / params["sd[w]"]
        index = np.where(np.isnan(scores), means[:, 0], (means[:, 0] + rho * scores) / (1 - rho**2) ** 0.5)
        densities = -(scores**2) / 2 - np.log(params["sd[w]"] * (2 * np.pi) ** 0.5)
        cells = np.nan_to_num(log_probit(frame["a"], index)) + np.nan_to_num(densities)
        return logsumexp(by_level(frame["g"], cells) + log_weights, axis=1).sum()

    assert_is_maximum(torchprobit.fit("a + continuous(w) ~ (1 | g)", frame), loglik)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "n_groups"), [(3, 6), (4, 3)], ids=["quadrature in the rows", "ghk in the rows"])
def test_a_long_table_with_a_series_in_each_id_and_an_effect_of_its_clinic(p, n_groups):
    rng, clinic = np.random.default_rng(6), np.arange(n_groups).repeat(34)
    lags, (nodes, log_weights) = abs(np.arange(p) - np.arange(p)[:, None]), grid(1, 0.16, 5.6)
    z = rng.multivariate_normal(np.zeros(p), 0.5**lags, len(clinic), method="cholesky")
    y = z + np.linspace(-0.8, 0.8, n_groups)[clinic, None] > 0
    frame = pd.DataFrame({"clinic": clinic.repeat(p), "y": 1 * y.ravel()})
    frame["id"], frame["t"] = np.divmod(np.arange(len(frame)), p)
    counts = by_level(clinic, np.eye(2**p)[y @ 2 ** np.arange(p)[::-1]])

    def loglik(params):
        means = (params["Intercept"] + params["sd[clinic: Intercept]"] * nodes).repeat(p, axis=1)
        cells = [log_orthants(np.array(own), means, params["rho"] ** lags, 15) for own in np.ndindex(*[2] * p)]
        return logsumexp(counts @ cells + log_weights, axis=1).sum()

    assert_is_maximum(torchprobit.fit("y ~ (1 | clinic)", frame, id="id", occasion="t", covariance="ar1"), loglik)


def test_a_choice_with_a_random_coefficient():
    rng, (nodes, log_weights) = np.random.default_rng(7), grid(1, 0.3, 5.7)
    person, price = np.arange(60).repeat(5), rng.normal(size=(300, 3))
    chosen = ((-1 + 0.8 * rng.normal(size=60))[person, None] * price + rng.normal(size=(300, 3))).argmax(1)
    frame = pd.DataFrame({"person": person.repeat(3), "price": price.ravel(), "y": np.eye(3)[chosen].ravel()})
    frame["task"], frame["brand"] = np.divmod(np.arange(900), 3)
    leads = (price[np.arange(300), chosen, None] - price)[np.eye(3)[chosen] == 0].reshape(300, 1, 2)

    def loglik(params):
        means = (leads * (params["price"] + params["sd[person: price]"] * nodes)).reshape(-1, 2)
        cells = log_orthants(np.ones(2, dtype=bool), means, np.eye(2) + 1).reshape(300, -1)
        return logsumexp(by_level(person, cells) + log_weights, axis=1).sum()

    options = {"id": "task", "occasion": "brand", "response": "multinomial", "covariance": "independent"}
    assert_is_maximum(torchprobit.fit("y ~ 0 + price + (0 + price | person)", frame, **options), loglik)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "smc_em"}, {"sampler": "gibbs"}], ids=str)
def test_the_papers_method_and_another_sampler_fit_small_groups(options):
    frame = visits([2, 4] * 30, deviations=(1, 0))
    exact, fit = (torchprobit.fit("y ~ x + (1 | g)", frame, **own) for own in ({}, options))
    assert (abs(fit.params - exact.params) < (4 * fit.mc_error + 0.01) * exact.bse).all()
    assert fit.mc_error < 0.1


def test_the_torch_code_sweeps_back_as_the_kernel_does(monkeypatch):
    frame, method = (
        visits([5] * 30).assign(y=lambda own: np.digitize(own["z"], [-1, 0.5])),
        Accelerated(quadrature=False),
    )
    compiled = torchprobit.fit("ordinal(y) ~ x + (1 | g)", frame, method=method)
    monkeypatch.setenv("TORCHPROBIT_KERNELS", "0")
    plain = torchprobit.fit("ordinal(y) ~ x + (1 | g)", frame, method=method)
    # They have the same random numbers, and so differ by far less than their Monte Carlo errors.
    np.testing.assert_allclose(compiled.params, plain.params, atol=1e-4)
    np.testing.assert_allclose(compiled.bse, plain.bse, rtol=1e-3)
