"""Large exchangeable groups and long series, against likelihoods on plain grids."""

import json
import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from exact import gradient, hessian
from models import Spatial
from scipy.special import log_ndtr, logsumexp, ndtr

import torchprobit
from torchprobit import ProbitError, ProbitWarning
from torchprobit.model import CAR1
from torchprobit.training import Accelerated, Callback, MonteCarloEM

GROUPS = {"id": "id", "covariance": "exchangeable"}
SERIES = {"id": "id", "occasion": "t", "covariance": "car1"}


class Clinics:
    def __init__(self, sizes, rho=0.3):
        rng = np.random.default_rng(0)
        ids, x = rng.permutation(np.arange(len(sizes)).repeat(sizes)), rng.normal(size=sum(sizes))
        noise = rho**0.5 * rng.normal(size=len(sizes))[ids] + (1 - rho) ** 0.5 * rng.normal(size=len(x))
        self.frame = pd.DataFrame({"id": ids, "x": x, "y": (0.2 + 0.6 * x + noise > 0) * 1, "town": ids % 12})
        self.factors = np.linspace(-7, 7, 701)

    def cells(self, point, y):
        """`[rows, nodes]`, in logs."""
        index = (point[0] + point[1] * self.frame.x.to_numpy()[:, None] + point[2] ** 0.5 * self.factors) / (
            1 - point[2]
        ) ** 0.5
        return log_ndtr((2 * np.reshape(y, (-1, 1)) - 1) * index)

    def joint(self, point):
        by_group = pd.DataFrame(self.cells(point, self.frame.y.to_numpy())).groupby(self.frame.id).sum().to_numpy()
        return by_group - self.factors**2 / 2 + np.log(0.02 / np.sqrt(2 * np.pi))

    def log_probs(self, point):
        return logsumexp(self.joint(point), axis=1)


class Tracks:
    def __init__(self, times, rho=0.75):
        rng, rows = np.random.default_rng(0), []
        for who, own in enumerate(times):
            x, noise = rng.normal(size=(2, len(own)))
            for j, link in enumerate(rho ** np.diff(own), start=1):
                noise[j] = link * noise[j - 1] + np.sqrt(1 - link**2) * noise[j]
            rows.append(pd.DataFrame({"id": who, "t": own, "x": x, "y": (0.2 + 0.6 * x + noise > 0) * 1}))
        self.frame = pd.concat(rows, ignore_index=True)

    def log_probs(self, point, frame=None):
        (nodes, weights), found = np.polynomial.legendre.leggauss(40), []
        for _, own in (self.frame if frame is None else frame).groupby("id"):
            ends = np.stack([-point[0] - point[1] * own.x, np.where(own.y, 7.0, -7.0)], axis=1)
            grids, total, mass, before = ends @ [(1 - nodes) / 2, (1 + nodes) / 2], 0, np.ones(1), np.zeros(1)
            for grid, width, link in zip(grids, abs(np.diff(ends)), [0, *point[2] ** np.diff(own.t)], strict=True):
                kernel = np.exp(-((grid[:, None] - link * before) ** 2) / (2 - 2 * link**2)) / np.sqrt(
                    2 * np.pi * (1 - link**2)
                )
                mass, before = kernel @ mass * weights * width / 2, grid
                total, mass = total + np.log(mass.sum()), mass / mass.sum()
            found.append(total)
        return np.array(found)


def assert_fits(case, fit):
    def loglik(shift):
        return case.log_probs(fit.params.to_numpy() + shift * fit.bse.to_numpy()).sum()

    covariance = np.linalg.inv(-hessian(loglik, np.zeros(3), 0.01))
    assert (fit.converged, fit.mc_error, fit.warnings) == (True, 0, [])
    assert abs(covariance @ gradient(loglik, np.zeros(3), 0.01)).max() < 1e-3
    assert np.sqrt(covariance.diagonal()) == pytest.approx(1, rel=1e-3)
    assert fit.llf == pytest.approx(loglik(0), abs=1e-4)


def assert_clustered(case, plain, fit, clusters):
    point, bread, count = fit.params.to_numpy(), plain.cov_params().to_numpy(), len(set(clusters))
    scores = [(case.log_probs(point + step) - case.log_probs(point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    totals = pd.DataFrame(np.column_stack(scores)).groupby(clusters).sum().to_numpy()
    assert fit.cov_params().to_numpy() == pytest.approx(
        bread @ totals.T @ totals @ bread * count / (count - 1), rel=1e-3
    )


class Watch(Callback):
    def on_begin(self, trainer, state):
        self.cells, self.correlations = state.model.total_cells(), []

    def on_iteration(self, trainer, state):
        self.correlations.append(float(state.parameters.theta))


@cache
def clinics():
    case = Clinics([1200, 150, *[1, 2, 5, 9] * 10])
    return case, torchprobit.fit("y ~ x", case.frame, **GROUPS)


@cache
def tracks(own_times=False):
    rng = np.random.default_rng(1)
    times = [np.flatnonzero(rng.random(160) < 0.9) for _ in range(3)]
    case = Tracks([rng.uniform(0.4, 2, size).cumsum() for size in (220, 130, 1)] if own_times else times)
    return case, torchprobit.fit("y ~ x", case.frame, **SERIES)


@pytest.mark.slow
def test_groups_of_any_sizes_need_only_an_id():
    case, fit = clinics()
    assert_fits(case, fit)
    assert fit.nobs == 42
    assert "groups of up to 1,200 members, 42 observations" in fit.summary()
    assert "1,520 rows in 42 groups by id, of 1 to 1,200" in fit.summary()
    assert fit.conf_int().lower["rho"] == pytest.approx(
        np.tanh(np.arctanh(fit.params["rho"]) - 1.96 * fit.bse["rho"] / (1 - fit.params["rho"] ** 2)), abs=1e-4
    )
    independent = torchprobit.fit("y ~ x", case.frame, id="id", covariance="independent")
    assert fit.lr_test(independent).statistic == pytest.approx(fit.independence.statistic)


def test_an_occasion_that_numbers_the_members_changes_nothing():
    case, fit = clinics()
    numbered = torchprobit.fit(
        "y ~ x", case.frame.assign(t=case.frame.groupby("id").cumcount()), **GROUPS, occasion="t"
    )
    assert [*numbered.params, *numbered.bse, numbered.llf] == pytest.approx([*fit.params, *fit.bse, fit.llf], abs=1e-6)


def test_members_are_predicted_alone_and_from_their_group(tmp_path):
    case, fit = clinics()
    fit.save(tmp_path / "fit.json")
    fit, point, frame = torchprobit.load(tmp_path / "fit.json"), fit.params.to_numpy(), case.frame
    others = case.joint(point)[frame.id] - case.cells(point, frame.y.to_numpy())
    given = np.exp(logsumexp(others + case.cells(point, 1), axis=1) - logsumexp(others, axis=1))
    assert fit.predict(frame[["x"]]).y.to_numpy() == pytest.approx(ndtr(point[0] + point[1] * frame.x))
    assert fit.predict(given="observed").y.to_numpy() == pytest.approx(given, abs=1e-7)
    assert np.log(fit.probability("observed")[frame.id > 0]).to_numpy() == pytest.approx(
        case.log_probs(point)[frame.id[frame.id > 0]]
    )
    slope = point[1] * np.exp(-((point[0] + point[1] * frame.x) ** 2) / 2).mean() / np.sqrt(2 * np.pi)
    assert fit.marginal_effects().estimate.item() == pytest.approx(slope, rel=1e-5)
    with pytest.raises(ProbitError, match="needs a fit with an occasion"):
        fit.probability("any")


def test_simulated_members_are_correlated_only_within_their_group():
    fit = clinics()[1]
    new = pd.DataFrame({"id": [7, 3, 7], "x": -fit.params["Intercept"] / fit.params["x"]})
    draws = fit.simulate(new, n_draws=4000).y.to_numpy(float).reshape(-1, 3)
    expected = [0, 2 * np.arcsin(fit.params["rho"]) / np.pi]
    assert np.corrcoef(draws.T)[0, 1:] == pytest.approx(expected, abs=4 / 4000**0.5)


def test_clusters_and_counts_of_groups():
    case = Clinics([3, 8, 120, 5] * 9)
    fit = torchprobit.fit("y ~ x", case.frame, **GROUPS, cluster="town")
    assert_clustered(case, torchprobit.fit("y ~ x", case.frame, **GROUPS), fit, np.arange(36) % 12)
    doubled = torchprobit.fit("y ~ x", case.frame.assign(count=2), **GROUPS, weights="count")
    assert (doubled.nobs, doubled.llf) == (72, pytest.approx(2 * fit.llf))
    with pytest.raises(ProbitError, match="x differs between the rows of id"):
        torchprobit.fit("y ~ 1", case.frame.assign(x=case.frame.x.abs()), **GROUPS, weights="x")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": MonteCarloEM(particles=256), "sampler": "ghk"}, {"method": Accelerated(quadrature=False)}]
)
def test_small_groups_are_fitted_by_particles_too(options):
    case = Clinics([1, 2, 3, 5] * 40)
    exact, fit = (torchprobit.fit("y ~ x", case.frame, **GROUPS, **own) for own in ({}, options))
    assert (abs(fit.params - exact.params) < (4 * fit.mc_error + 1e-3) * exact.bse).all()
    assert (fit.converged, fit.mc_error < 0.05) == (True, True)


@pytest.mark.slow
def test_groups_that_are_more_alike_than_chance_have_a_negative_correlation():
    rng, p = np.random.default_rng(0), 150
    noise = rng.multivariate_normal(np.zeros(p), np.eye(p) * 1.005 - 0.005, 60)
    fit = torchprobit.fit("y ~ 1", pd.DataFrame({"id": np.arange(60).repeat(p), "y": noise.ravel() > 0}), **GROUPS)
    assert fit.converged
    assert abs(fit.params["rho"] + 0.005) < 4 * fit.bse["rho"] < 0.005


def test_a_new_group_that_is_too_large_for_a_negative_correlation_is_refused():
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(4), np.eye(4) * 1.2 - 0.2, 200)
    fit = torchprobit.fit("y ~ 1", pd.DataFrame({"id": np.arange(200).repeat(4), "y": noise.ravel() > 0}), **GROUPS)
    for answer in fit.simulate, fit.latent_means, partial(fit.predict, given="observed"):
        with pytest.raises(ProbitError, match="too large for its negative correlation"):
            answer(pd.DataFrame({"id": 0, "y": [True, False] * 25}))


def test_a_step_stops_short_of_the_least_correlation_where_the_integral_is_costly():
    torchprobit.fit("y ~ x", Clinics([300] * 20, rho=0).frame, **GROUPS, callbacks=[watch := Watch()])
    assert min(watch.correlations) > -0.9 / 299


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "covariance"), [([1, 0, 0, 0, 1], "exchangeable"), (None, "exchangeable"), (None, "ar1")]
)
def test_a_correlation_at_an_end_of_its_range_is_a_boundary(y, covariance):
    ids = np.arange(30).repeat(5)
    frame = pd.DataFrame({"id": ids, "t": np.tile(np.arange(5), 30), "y": ids % 3 == 0 if y is None else y * 30})
    with pytest.warns(ProbitWarning) as caught:
        fit = torchprobit.fit("y ~ 1", frame, id="id", occasion="t", covariance=covariance)
    assert ([warning.message.kind for warning in caught], np.isnan(fit.bse["rho"])) == (["boundary"], True)
    assert fit.params["rho"] == pytest.approx(1 if y is None else -0.25, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("own_times", [False, True])
def test_long_series_are_fitted_exactly(own_times):
    assert_fits(*tracks(own_times))


def test_series_with_their_own_times_may_differ_greatly_in_length():
    rng = np.random.default_rng(3)
    case = Tracks([rng.uniform(0.4, 2, size).cumsum() for size in (4, 130, *[1, 3, 6] * 10)])
    assert_fits(case, torchprobit.fit("y ~ x", case.frame, **SERIES, callbacks=[watch := Watch()]))
    assert watch.cells == len(case.frame)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["ar1", "car1", "exchangeable"])
def test_the_empty_cells_of_a_long_table_are_not_visited(covariance):
    rng = np.random.default_rng(2)
    times = [np.arange(150), *(start + rng.integers(1, 4, 5).cumsum() for start in range(0, 120, 4))]
    case, watch = Tracks(times), Watch()
    frame = pd.concat(
        [case.frame.assign(town=case.frame.id % 7), pd.DataFrame([{"id": -1, "t": 3, "x": 0, "town": 2}])]
    )
    plain, fit = (
        torchprobit.fit("y ~ x", frame, **SERIES | {"covariance": covariance}, callbacks=[watch], **own)
        for own in ({}, {"cluster": "town"})
    )
    assert watch.cells == len(frame)
    if covariance == "exchangeable":
        members = torchprobit.fit("y ~ x", frame, **GROUPS, cluster="town")
        assert [*fit.params, *fit.bse, fit.llf] == pytest.approx([*members.params, *members.bse, members.llf], abs=1e-6)
    else:
        assert_fits(case, plain)
        assert_clustered(case, plain, fit, np.arange(31) % 7)


def test_a_series_that_is_mostly_seen_every_other_time_gets_the_right_sign():
    rng = np.random.default_rng(0)
    case = Tracks(
        [np.flatnonzero((np.arange(120) % 2 == who % 2) | (rng.random(120) < 0.03)) for who in range(8)], -0.8
    )
    fit = torchprobit.fit("y ~ x", case.frame, **SERIES | {"covariance": "ar1"})
    assert fit.llf > case.log_probs(fit.params.to_numpy() * [1, 1, -1]).sum()
    assert_fits(case, fit)


@pytest.mark.slow
@pytest.mark.parametrize("jitter", [0, 0.2])
def test_car1_finds_a_correlation_that_only_the_shortest_gaps_show(jitter):
    rng = np.random.default_rng(0)
    case = Tracks([[0, 1, 100, 200] + jitter * rng.random(4) for _ in range(120)], 0.7)
    fit = torchprobit.fit("y ~ x", case.frame, **SERIES)
    assert_fits(case, fit)
    assert fit.conf_int().lower["rho"] > fit.params["rho"] - 3 * fit.bse["rho"]


def test_one_series_is_enough():
    case = Tracks([np.arange(400)])
    assert_fits(case, torchprobit.fit("y ~ x", case.frame, **SERIES | {"covariance": "ar1"}))
    with pytest.warns(torchprobit.FewClustersWarning, match="only 1 ids"):
        torchprobit.fit("y ~ x", case.frame, **SERIES, se="robust")


@pytest.mark.filterwarnings("ignore::torchprobit.DroppedRowsWarning")
def test_a_long_series_is_predicted_and_simulated_by_its_structure():
    case, fit = tracks()
    point, own = fit.params.to_numpy(), case.frame[case.frame.id == 1]
    day, link = own.iloc[70], point[2] ** (own.t.iloc[71] - own.t.iloc[70])
    zero, one = (case.log_probs(point, own.assign(y=own.y.mask(own.t == day.t, y))).item() for y in (0, 1))
    assert fit.predict(given="observed").loc[1, f"{day.t:g}"] == pytest.approx(1 / (1 + np.exp(zero - one)), abs=1e-6)
    assert np.log(fit.probability("observed")).to_numpy() == pytest.approx(case.log_probs(point), abs=1e-5)
    draws = fit.simulate(own.assign(x=-point[0] / point[1]), n_draws=2000)[[f"{t:g}" for t in own.t.iloc[70:72]]]
    assert draws.astype(float).corr().iloc[0, 1] == pytest.approx(2 * np.arcsin(link) / np.pi, abs=4 / 2000**0.5)
    with pytest.raises(ProbitError, match="at most 100"):
        fit.latent_draws()
    with pytest.raises(ProbitError, match="over a trillion patterns"):
        fit.pattern_probabilities()


def test_latent_means_agree_with_exact_draws():
    fit = torchprobit.fit("y ~ x", Tracks([np.arange(5)] * 40).frame, **SERIES)
    draws = fit.latent_draws(n_draws=500).groupby(level=1)
    assert (abs(fit.latent_means() - draws.mean()) < 4.5 * draws.std() / 500**0.5).all(axis=None)


def test_a_large_sigma_is_left_out_of_the_files_and_worked_out_when_read(tmp_path):
    fit = tracks()[1]
    (tmp_path / "result.json").write_text(json.dumps(document := fit.to_dict()))
    assert (document["sigma"], document["format"]) == (None, 3)
    for each in torchprobit.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(fit)):
        assert each.summary() == fit.summary()
        assert each.sigma.loc["10", "13"] == pytest.approx(fit.params["rho"] ** 3)
        assert each.sigma_se.loc["10", "13"] == pytest.approx(3 * fit.params["rho"] ** 2 * fit.bse["rho"])


@pytest.mark.parametrize("own_times", [False, True])
@pytest.mark.parametrize("unit", [86400, 1e-15])
def test_car1_works_in_any_unit(own_times, unit, tmp_path):
    case, plain = tracks(own_times)
    torchprobit.fit("y ~ x", case.frame.assign(t=case.frame.t / unit), **SERIES).save(tmp_path / "fit.json")
    fit, gap = torchprobit.load(tmp_path / "fit.json"), plain._at_usual_gap
    assert [fit.params["rho"], fit.bse["rho"], fit.llf] == pytest.approx([gap.correlation, gap.se, plain.llf])
    assert "rho is the correlation at the usual gap" in fit.summary()
    assert fit.probability("observed").to_numpy() == pytest.approx(plain.probability("observed").to_numpy(), rel=1e-5)
    assert fit.margins(f"{fit.sigma.index[0]}=1").se.item() > 0


def test_the_times_and_the_unit_that_car1_is_given_are_kept():
    frame = Tracks([[0, 1, 4, 6]] * 150).frame
    plain, order = torchprobit.fit("y ~ x", frame, **SERIES), frame.t.map({0: 1, 1: 2, 4: 3, 6: 4})
    for occasions, times in (order, [0, 1, 4, 6]), (frame.t.map({0: 3, 1: 1, 4: 2, 6: 4}), [1, 4, 0, 6]):
        fit = torchprobit.fit("y ~ x", frame.assign(t=occasions), **SERIES | {"covariance": CAR1(times=times, unit=3)})
        assert abs(fit.params["rho"] - plain.params["rho"] ** 3) < (4 * fit.mc_error + 1e-4) * fit.bse["rho"]
        assert "at a distance of 3" in fit.summary()
    with pytest.raises(ProbitError, match="given 3 times for 4 outcomes"):
        torchprobit.fit("y ~ x", frame, **SERIES | {"covariance": CAR1(times=[0, 1, 2])})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latent": "student", "dof": 4}, "1,200 outcomes or members, and the limit for a dense covariance is 100"),
        ({"latent": "student", "dof": 4}, "A Student t is"),
        ({"method": "smc_em"}, "limit for a dense covariance"),
        ({"method": Accelerated(quadrature=False)}, "default sampler and quadrature"),
        ({"covariance": Spatial()}, "needs a Markov structure"),
        ({"covariance": "ar1"}, "needs both id and occasion"),
        ({"covariance": "unstructured"}, "needs both id and occasion"),
    ],
)
def test_what_a_large_group_cannot_have_is_refused(options, message):
    with pytest.raises(ProbitError, match=message):
        torchprobit.fit("y ~ x", clinics()[0].frame.assign(east=0, north=0), **GROUPS | options)
