"""Profile intervals, each row's uncertainty, and counts of many outcomes, against plain computations."""

import numpy as np
import pandas as pd
import pytest
import torch
from exact import gradient, hard_orthant_log_probs, household_means, orthant_log_probs, symmetric
from factor_models import Items
from models import Survey, Toeplitz, Trips
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr
from scipy.stats import norm

import torchprobit
from torchprobit import ProbitError, fit

pytestmark = pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")


def root_at(loglik, height, start, place, value, bounds=None):
    """The root of the likelihood ratio statistic for one parameter held at a value."""
    others = np.delete(start, place)
    limits = bounds and [own for i, own in enumerate(bounds) if i != place]
    found = minimize(lambda rest: -loglik(np.insert(rest, place, value)), others, bounds=limits, tol=1e-11)
    return np.sqrt(2 * (height + found.fun))


def assert_ends(result, loglik, place, tolerance=0.01, alpha=0.05, bounds=None):
    name, point = result.params.index[place], result.params.to_numpy()
    lower, upper = result.conf_int(alpha, method="profile", parameters=name).loc[name]
    roots = [root_at(loglik, loglik(point), point, place, end, bounds) for end in (lower, upper)]
    assert lower < point[place] < upper
    assert roots == pytest.approx([norm.isf(alpha / 2)] * 2, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "place"), [(Survey(), 1), (Survey(), 4), (Survey(), 6), (Trips(150), 0), (Trips(150), 6)]
)
def test_each_end_is_where_the_likelihood_ratio_test_rejects(model, place, tmp_path):
    fit(model.formula, model.frame, **model.options).save(tmp_path / "fit")
    assert_ends(torchprobit.load(tmp_path / "fit"), model.loglik, place, alpha=0.1)


@pytest.mark.slow
def test_a_profile_by_particles_is_as_close_as_its_precision():
    survey = Survey(dof=4)
    assert_ends(fit(survey.formula, survey.frame, **survey.options), survey.loglik, 6, tolerance=4 * 0.02)


@pytest.mark.slow
def test_the_profile_of_a_factor_model_and_of_its_prior():
    items = Items(n=120, p=5, q=1)
    result = fit(items.formula, items.frame, prior="weak", **items.options)

    def penalised(point):
        return float(items.log_probs(point := torch.tensor(point)).sum() + items.log_prior(point))

    for place in 1, 12:
        assert_ends(result, penalised, place, tolerance=4 * 0.02, bounds=[(-5, 5)] * 10 + [(-0.999, 0.999)] * 5)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["car1", Toeplitz()])
def test_the_profile_of_a_pattern_is_in_the_parameter_that_is_shown(panel, covariance):
    result = fit(
        panel.formula,
        panel.frame.assign(t=panel.frame.t.rank(method="dense") * 3),
        id="id",
        occasion="t",
        covariance=covariance,
    )

    def loglik(point):
        entries = point[2] ** np.array([3, 6, 3]) if covariance == "car1" else np.tanh(point[[2, 3, 2]])
        return panel.loglik([*point[:2], *entries], 3)

    assert_ends(result, loglik, 2)


@pytest.mark.slow
def test_a_profile_at_a_boundary_runs_up_to_it():
    cells, counts = np.array([[0.0, 0], [0, 1], [1, 1]]), np.array([33, 10, 20])
    result = fit("a + b ~ 1", pd.DataFrame(cells, columns=["a", "b"]).assign(n=counts), weights="n")

    def loglik(point):
        return counts @ hard_orthant_log_probs(np.tile(point[:2], (3, 1)), symmetric(point[2:], 2, 2), cells)

    lower, upper = result.conf_int(method="profile").loc["sigma[a, b]"]
    assert upper == 1
    assert root_at(loglik, counts @ np.log(counts / 63), result.params.to_numpy(), 2, lower) == pytest.approx(
        1.96, abs=0.01
    )
    # With the empty cell at zero, the profile of a's intercept is that of its own binomial.
    shares = ndtr(result.conf_int(method="profile", parameters="a: Intercept").to_numpy()[0])
    statistics = 2 * (20 * np.log(20 / 63 / shares) + 43 * np.log(43 / 63 / (1 - shares)))
    assert np.sqrt(statistics) == pytest.approx(1.96, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [37, 77])
def test_a_profile_gets_away_from_a_singular_sigma(seed):
    """In these tables the first two rare outcomes never occur together."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 1))
    latent = norm.ppf(0.05) * 1.25**0.5 + 0.5 * x + (rng.normal(size=(200, 1)) + rng.normal(size=(200, 3))) * 0.5**0.5
    frame = pd.DataFrame(latent > 0).add_prefix("y").assign(x=x)
    upper = (result := fit("y* ~ x", frame)).conf_int(method="profile", parameters="sigma[y0, y1]").upper.item()
    held = fit("y* ~ x", frame, fixed={"sigma[y0, y1]": upper})
    assert np.sqrt(2 * (result.llf - held.llf)) == pytest.approx(1.96, abs=0.01)


@pytest.mark.slow
def test_outcomes_that_repeat_each_other_have_the_profile_of_one():
    table = pd.DataFrame({"a": [0, 1], "b": [0, 1], "n": [80, 20]})
    both, one = (
        fit(f"{left} ~ 1", table, weights="n").conf_int(method="profile").to_numpy() for left in ("a + b", "a")
    )
    assert both[0] == pytest.approx(one[0], abs=2e-3)

    def loglik(point):
        return table.n @ hard_orthant_log_probs(
            np.tile(point[:2], (2, 1)), symmetric(point[2:], 2, 2), np.eye(2)[:, [1, 1]]
        )

    assert both[2, 1] == 1
    assert root_at(loglik, table.n @ np.log([0.8, 0.2]), np.array([-0.8, -0.8, 0]), 2, both[2, 0]) == pytest.approx(
        1.96, abs=0.02
    )


@pytest.mark.slow
def test_outcomes_that_nearly_repeat_each_other_have_a_lower_end():
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    frame = pd.DataFrame({"x": x, "a": 0.4 * x + noise > 0})
    frame["b"] = frame.a & (frame.a.cumsum() > 3)
    lower = (result := fit("a + b ~ x", frame)).conf_int(method="profile", parameters="sigma[a, b]").lower.item()
    held = fit("a + b ~ x", frame, fixed={"sigma[a, b]": lower})
    assert np.sqrt(2 * (result.llf - held.llf)) == pytest.approx(1.96, abs=0.01)
    lower, upper = fit("a + b ~ x", frame.assign(b=frame.a)).conf_int(method="profile").to_numpy()[-1]
    assert 0.999 < lower < upper == 1


def test_a_slope_that_separates_completely_has_a_lower_end():
    x = np.random.default_rng(0).normal(size=120)
    result = fit("y ~ x", pd.DataFrame({"x": x, "y": x > 0}))
    lower, upper = result.conf_int(method="profile", parameters="y: x").to_numpy()[0]
    root = root_at(lambda point: log_ndtr(np.sign(x) * (point[0] + point[1] * x)).sum(), 0, np.zeros(2), 1, lower)
    assert (root, upper) == (pytest.approx(1.96, abs=0.01), np.inf)


def test_a_car1_that_the_test_does_not_reject_reaches_zero():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(100).repeat(3), "t": [0, 180, 360] * 100, "y": rng.random(300) < 0.5})
    result = fit("y ~ 1", frame, id="id", occasion="t", covariance="car1")
    assert result.independence.statistic < 3.84
    assert result.conf_int(method="profile", parameters="rho").lower.item() == 0


def test_a_profile_under_separation_is_open_on_one_side_or_both():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=80), "g": 1 * (np.arange(80) < 12), "h": 1 * (np.arange(80) >= 70)})
    frame["y"] = 1 * ((frame.x + rng.normal(size=80) > 0) | (frame.g == 1)) * (1 - frame.h)
    result, design = fit("y ~ x + g + h", frame), np.column_stack([np.ones(80), frame[["x", "g", "h"]]])

    def loglik(point):
        return log_ndtr((2 * frame.y - 1) * (design @ point)).sum()

    ends, start = result.conf_int(method="profile").to_numpy(), result.params.to_numpy()
    assert (ends[2, 1], ends[3, 0]) == (np.inf, -np.inf)
    roots = [
        root_at(loglik, result.llf, start, place, ends[place, side]) for place, side in [(1, 0), (1, 1), (2, 0), (3, 1)]
    ]
    assert roots == pytest.approx([1.96] * 4, abs=0.01)
    within = fit("y ~ x + g + g:x", frame[:70]).conf_int(method="profile", parameters=["y: g:x"])
    assert within.to_numpy().tolist() == [[-np.inf, np.inf]]


def test_what_has_no_profile_is_refused(households):
    with pytest.raises(ProbitError, match="not valid with sampling weights or clusters"):
        fit("y1 ~ x", households, cluster="urban").conf_int(method="profile")
    with pytest.raises(ProbitError, match="Did you mean 'y1: x'"):
        fit("y1 ~ x", households).conf_int(parameters="y1:x")
    items = Items(n=150)
    with pytest.raises(ProbitError, match="rotation"):
        fit(items.formula, items.frame, **items.options).conf_int(method="profile", parameters="loading[y0, 1]")


def delta_errors(result, chances):
    slopes = gradient(chances, result.params.to_numpy())
    return np.sqrt((result.cov_params().to_numpy() @ slopes * slopes).sum(0))


def test_each_row_has_its_standard_error_and_interval(household_fit, households):
    rows = households[:20]

    def chances(point, responses):
        means = household_means(point, rows)
        kept = ~np.isnan(responses)
        sigma = symmetric(point[-3:], 3, 3)[kept][:, kept]
        return np.exp(orthant_log_probs(means[:, kept], sigma, np.tile(responses[kept], (20, 1))))

    table = household_fit.predict(rows, interval=True, alpha=0.1)
    se = delta_errors(household_fit, lambda point: ndtr(household_means(point, rows)[:, 1]))
    probit = norm.ppf(table["estimate"].y2)
    assert table["estimate"].equals(household_fit.predict(rows))
    assert table["se"].y2.to_numpy() == pytest.approx(se, rel=1e-5)
    assert table["upper"].y2.to_numpy() == pytest.approx(ndtr(probit + 1.644854 * se / norm.pdf(probit)), rel=1e-5)
    table = household_fit.probability("y1=1, y2=0", rows, given="y3=1", interval=True)
    se = delta_errors(
        household_fit, lambda v: chances(v, np.array([1, 0, 1.0])) / chances(v, np.array([np.nan, np.nan, 1]))
    )
    assert table.se.to_numpy() == pytest.approx(se, rel=1e-3)
    assert household_fit.predict(rows[:1], interval=True)["se"].notna().all(axis=None)
    with pytest.raises(ProbitError, match="no interval"):
        household_fit.predict(given="observed", interval=True)


def test_a_choice_has_each_rows_standard_errors():
    trips = Trips(150)
    result = fit(trips.formula, trips.frame, **trips.options)
    expected = delta_errors(result, lambda point: trips.chances(point, trips.cost)[:, 1])
    assert result.predict(interval=True)["se"].bus.to_numpy() == pytest.approx(expected, rel=1e-3, abs=1e-9)


def test_a_row_whose_probability_depends_on_what_diverges_has_no_interval(households):
    result = fit("y1 ~ x; y2 ~ x + urban", households.assign(y2=households.y2.where(households.urban == 0, 1)))
    se = result.predict(interval=True)["se"]
    assert se.y1.notna().all()
    assert se.y2[households.urban == 0].notna().all()


def test_factor_scores_have_their_posterior_spreads():
    items = Items(n=200, p=6, q=1)
    result = fit(items.formula, items.frame, **items.options)
    shares = items.cells(torch.tensor(result.params.to_numpy()), items.codes).prod(1) * items.weights
    shares, nodes = (shares / shares.sum(1, keepdim=True)).numpy(), items.nodes[:, 0].numpy()
    means, deviations = result.factor_scores(n_particles=2**12, return_sd=True)
    expected = np.sqrt(shares @ nodes**2 - (shares @ nodes) ** 2)
    assert means.equals(result.factor_scores(n_particles=2**12))
    # That is the error of as many independent draws.
    assert deviations.to_numpy()[:, 0] == pytest.approx(expected, rel=4 / np.sqrt(2 * 2**12))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"covariance": "factor", "factors": 1}, {"covariance": "exchangeable"}])
def test_margins_and_effects_of_a_count_of_many_outcomes(options, monkeypatch):
    rng, n, p = np.random.default_rng(0), 128, 14
    x = rng.normal(size=n)
    latent = 0.5 * x[:, None] + rng.normal(size=(n, 1)) + rng.normal(size=(n, p)) * 1.3
    result = fit("y* ~ x", pd.DataFrame(latent > 0).add_prefix("y").assign(x=x), **options)
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)

    def chances(point, shift=0.0):
        loadings = point[2 * p :] if "factors" in options else np.full(p, point[-1] ** 0.5)
        means = point[: 2 * p : 2] + (x[:, None] + shift) * point[1 : 2 * p : 2]
        return ndtr((means[..., None] + loadings[:, None] * nodes) / np.sqrt(1 - loadings[:, None] ** 2))

    def at_least(point, shift=0.0):
        """By the roots of unity of the count's generating function."""
        roots = np.exp(2j * np.pi * np.arange(p + 1) / (p + 1))
        law = np.fft.fft((1 + chances(point, shift)[..., None] * (roots - 1)).prod(1)).real / (p + 1)
        return (law[..., 6:].sum(2) @ weights).mean() / weights.sum()

    def count(point):
        return (chances(point).sum(1) @ weights).mean() / weights.sum()

    point, margin = result.params.to_numpy(), result.margins("count")
    assert [margin.estimate.item(), margin.se.item()] == pytest.approx(
        [count(point), delta_errors(result, count)], rel=1e-4
    )
    assert margin.lower.item() < count(point) < margin.upper.item()
    slope, noise = (at_least(point, 1e-4) - at_least(point, -1e-4)) / 2e-4, 4 * 0.5 / np.sqrt(2**16)
    for is_dense in False, True:
        if is_dense:  # The same matrix, taken as any other would be.
            monkeypatch.setattr(torchprobit.prediction.counts, "LowRank", int)
        margin = result.margins("at least 6")
        assert margin.estimate.item() == pytest.approx(at_least(point), abs=noise)
        assert margin.se.item() == pytest.approx(delta_errors(result, at_least), rel=0.03)
        assert result.marginal_effects("at least 6").estimate.item() == pytest.approx(slope, abs=noise)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"latent": "student", "dof": 4}])
def test_a_count_given_a_pattern_agrees_with_simulation(options):
    rng, p = np.random.default_rng(0), 12
    frame = pd.DataFrame(rng.normal(size=(200, 1)) + rng.normal(size=(200, p)) > 0.3).add_prefix("y")
    result = fit("y* ~ 1", frame, covariance="exchangeable", precision=0.1, **options)
    draws = result.simulate(pd.DataFrame(index=range(2**16))).to_numpy(float)
    draws = draws[(draws[:, 0] == 1) & (draws[:, 1] == 0)]
    found = result.margins("at least 5", given="y0=1, y1=0").estimate.item()
    assert found == pytest.approx((draws.sum(1) >= 5).mean(), abs=4 * np.hypot(0.5 / len(draws) ** 0.5, 0.005))
