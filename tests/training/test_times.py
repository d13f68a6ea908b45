"""covariance=car1, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from exact import gradient, hard_orthant_log_probs, hessian
from scipy.special import ndtr

import torchprobit
from torchprobit import ProbitError

LONG = {"id": "id", "occasion": "t", "covariance": "car1"}


class Visits:
    def __init__(self, times, rho, n=400, missing=0.0):
        rng, self.times = np.random.default_rng(0), np.broadcast_to(times, (n, np.shape(times)[-1]))
        self.x, noise = rng.normal(size=(2, *self.times.shape))
        for j, link in enumerate((rho ** np.diff(self.times)).T, start=1):
            noise[:, j] = link * noise[:, j - 1] + np.sqrt(1 - link**2) * noise[:, j]
        self.y = (0.2 + 0.6 * self.x + noise > 0).astype(float)
        self.y[:, 1:][rng.random(self.y[:, 1:].shape) < missing] = np.nan
        columns = {"id": np.arange(n).repeat(self.x.shape[1]), "t": self.times.ravel(), "x": self.x.ravel()}
        self.frame = pd.DataFrame(columns | {"y": self.y.ravel()}).dropna().sample(frac=1, random_state=0)

    def log_probs(self, point, y=None):
        """Given the second of three values the others are independent, which leaves one integral."""
        y, links = self.y if y is None else y, point[2] ** np.diff(self.times)
        signs, means = np.where(y == 0, -1.0, 1.0), point[0] + point[1] * self.x
        room = np.where(np.isnan(y), 30, signs * means)
        nodes, weights = np.polynomial.legendre.leggauss(200)
        width = room[:, 1:2].clip(max=8) + 8
        middle = width * (nodes + 1) / 2 - 8
        terms = np.exp(-(middle**2) / 2) * width / np.sqrt(8 * np.pi)
        for j, link in zip((0, 2), (links * signs[:, :2] * signs[:, 1:]).T[..., None], strict=True):
            terms *= ndtr((room[:, j, None] - link * middle) / np.sqrt(1 - link**2))
        return np.log(terms @ weights)

    def assert_fits(self, fit):
        def loglik(shift):
            return self.log_probs(fit.params.to_numpy() + shift * fit.bse.to_numpy()).sum()

        covariance = np.linalg.inv(-hessian(loglik, np.zeros(3), 0.02))
        assert (fit.converged, fit.mc_error, fit.llf_mc_se) == (True, 0, 0)
        assert abs(covariance @ gradient(loglik, np.zeros(3), 0.02)).max() < 1e-3
        assert np.sqrt(covariance.diagonal()) == pytest.approx(1, rel=2e-3)
        assert abs(fit.llf - loglik(0)) < 1e-3


def own_times(n=400):
    return np.random.default_rng(1).gamma(3, 10, (n, 3)).round().cumsum(1) + np.arange(3)


def test_the_reference_agrees_with_a_general_one():
    visits = Visits([0, 1, 4.5], 0.7, n=20)
    sigma = 0.7 ** abs(visits.times[0, :, None] - visits.times[0])
    expected = hard_orthant_log_probs(0.2 + 0.6 * visits.x, sigma, visits.y)
    assert visits.log_probs([0.2, 0.6, 0.7]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("times", "rho"), [([0, 1, 4.5], 0.7), ([0, 365, 1500], 0.999), ([0, 0.01, 0.03], 1e-12)])
def test_rho_is_for_one_unit_of_the_occasions(times, rho):
    visits = Visits(times, rho, missing=0.1)
    fit = torchprobit.fit("y ~ x", visits.frame, **LONG)
    assert fit.sigma.iloc[0, 2] == pytest.approx(fit.params["rho"] ** times[2])
    if rho > 0.1:
        visits.assert_fits(fit)
    else:
        rescaled = torchprobit.fit("y ~ x", visits.frame.assign(t=visits.frame.t * 100), **LONG)
        assert fit.params["rho"] ** 0.01 == pytest.approx(rescaled.params["rho"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("times", [[0, 14, 60], own_times()], ids=["common", "own"])
@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d", "%d %b %Y"])
def test_dates_count_in_days(times, spelling):
    visits = Visits(times, 0.98, missing=0.15)
    dates = pd.Timestamp("2024-01-20") + pd.to_timedelta(visits.frame.t, "D")
    frame = visits.frame.assign(t=dates.dt.strftime(spelling) if spelling else dates)
    fit = torchprobit.fit("y ~ x", frame, **LONG)
    assert len(fit.sigma) == 3
    visits.assert_fits(fit)


def test_a_saved_fit_predicts_by_each_ids_own_times(tmp_path):
    visits = Visits(own_times(), 0.98)
    torchprobit.fit("y ~ x", visits.frame, **LONG).save(tmp_path / "fit.json")
    fit = torchprobit.load(tmp_path / "fit.json")
    found, errors = (part.sort_index() for part in fit.probability("all", visits.frame, return_error=True))
    exact = np.exp(visits.log_probs(fit.params.to_numpy(), np.ones((400, 3))))
    assert abs(found - exact).max() < 4 * errors.max() + 1e-5
    assert "times of its own" in fit.summary()
    with pytest.raises(ProbitError, match="id 0 has more than one row for t"):
        fit.predict(pd.DataFrame({"id": 0, "t": [3, 3], "x": 0.0}))


def test_ar1_notes_uneven_occasions():
    for times, is_noted in ([0, 1, 4], True), ([2, 4, 6], False):
        fit = torchprobit.fit("y ~ x", Visits(times, 0.7).frame, **LONG | {"covariance": "ar1"})
        assert ("unevenly spaced" in fit.summary()) == is_noted


def test_occasions_that_are_no_times_are_refused():
    frame = Visits([0, 1, 2], 0.7).frame
    with pytest.raises(ProbitError, match='car1" needs a long table whose occasions are'):
        torchprobit.fit("y ~ x", frame.assign(t=frame.t.map({0: "before", 1: "during", 2: "after"})), **LONG)


def test_tests_and_intervals_do_not_depend_on_the_unit_of_time(tmp_path):
    frame = Visits([0, 2, 7], 0.8).frame.eval("town = id % 50")
    days, years = (
        torchprobit.fit("y ~ x", frame.assign(t=frame.t / unit), cluster="town", **LONG) for unit in (1, 365)
    )
    years.save(tmp_path / "fit.json")
    one, other = days.tidy().loc["rho"], torchprobit.load(tmp_path / "fit.json").tidy().loc["rho"]
    assert one.z == pytest.approx(days.sigma.iloc[0, 1] / days.sigma_se.iloc[0, 1])
    assert [other.z, other.lower ** (1 / 365), other.upper ** (1 / 365)] == pytest.approx([one.z, one.lower, one.upper])
    assert years.independence.statistic == pytest.approx(one.z**2)


def test_a_new_table_must_have_the_fitted_units_and_an_average_says_whom_it_leaves_out():
    frame = Visits(own_times(), 0.98, missing=0.2).frame
    fit = torchprobit.fit("y ~ x", frame.assign(t=frame.t.map("Week {:g}".format)), **LONG)

    def chance(times):
        return fit.probability("all", pd.DataFrame({"id": 1, "x": 0.0, "t": times})).item()

    assert chance(["week 1", "week 3", "week 9"]) == chance([1, 3, 9])
    for times in ["Day 7", "Day 21", "Day 63"], pd.date_range("2024-01-01", periods=3):
        with pytest.raises(ProbitError, match="units of the fitted table"):
            chance(times)
    with pytest.warns(torchprobit.DroppedRowsWarning, match=f"leaves out {(frame.id.value_counts() < 3).sum()} of 400"):
        fit.margins("any")
