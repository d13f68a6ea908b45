"""Answers for long tables, choices, random effects and systems, beside formulas that can be written down."""

import numpy as np
import pandas as pd
import pytest
from effect_models import visits
from scipy.stats import binom, norm

import torchprobit
from torchprobit import CollinearWarning, DroppedRowsWarning


def panel(n, p, rho, seed=0):
    rng, t = np.random.default_rng(seed), np.tile(np.arange(p), n)
    frame = pd.DataFrame({"id": np.arange(n).repeat(p), "t": t, "x": rng.normal(size=n * p) + t / p})
    noise = np.sqrt(rho) * rng.normal(size=n).repeat(p) + np.sqrt(1 - rho) * rng.normal(size=n * p)
    return frame.assign(y=1 * (frame["x"] / 2 + noise > 0))


def upper_tail(fit, k, p):
    """That at least k of p exchangeable outcomes are 1, by quadrature over what they share."""
    (nodes, weights), rho = np.polynomial.hermite_e.hermegauss(80), fit.params["rho"]
    chances = norm.cdf((fit.params["Intercept"] + np.sqrt(rho) * nodes) / np.sqrt(1 - rho))
    return binom.sf(k - 1, p, chances) @ weights / weights.sum()


def test_the_mean_of_a_long_table_is_taken_at_each_occasion():
    frame = panel(200, 3, 0.4)
    fit = torchprobit.fit("y ~ x", frame, id="id", occasion="t")
    expected = norm.cdf(fit.params["Intercept"] + fit.params["x"] * frame.groupby("t")["x"].mean())
    np.testing.assert_allclose(fit.margins(at="mean")["estimate"], expected, atol=1e-6)


@pytest.mark.parametrize("k", [4, 11])
def test_counts_of_many_outcomes(k):
    frame = panel(150, 14, 0.4)
    fit = torchprobit.fit("y ~ 1", frame, id="id", occasion="t", covariance="exchangeable")
    exact, one = upper_tail(fit, k, 14), frame[frame["id"] == 0]
    found, error = fit.probability(f"at least {k}", one, return_error=True)
    assert abs(found.iloc[0] - exact) < 4 * error.iloc[0]
    margin = fit.margins(f"at least {k}", one, n_particles=2**14)["estimate"].iloc[0]
    assert abs(margin - exact) < 4 * np.sqrt(exact * (1 - exact) / 2**13)


def test_rows_without_an_id_get_no_answer():
    frame = panel(100, 2, 0.4)
    fit = torchprobit.fit("y ~ x", frame, id="id", occasion="t")
    with pytest.warns(DroppedRowsWarning, match="2 rows have no id"):
        found = fit.predict(frame.assign(id=frame["id"].mask(frame["id"] == 7)))
    np.testing.assert_allclose(found, fit.predict().drop(7))


def test_effects_at_the_predicted_random_effects():
    frame = visits([6] * 40)
    fit = torchprobit.fit("y ~ x + (1 | g)", frame)
    effects = fit.random_effects()["mean"].to_numpy()[frame["g"]]
    index = fit.params["y: Intercept"] + fit.params["y: x"] * frame["x"] + effects
    found = fit.marginal_effects(effects="predicted")
    assert "se" not in found
    assert found["estimate"].iloc[0] == pytest.approx(fit.params["y: x"] * norm.pdf(index).mean(), rel=1e-4)


def test_a_group_of_two_columns_is_named_by_both():
    frame = visits([6] * 40).assign(
        a=lambda frame: (frame["g"] // 8).map("a:{}".format), b=lambda frame: frame["g"] % 8
    )
    crossed, single = (torchprobit.fit(f"y ~ x + (1 | {group})", frame) for group in ("a:b", "g"))
    assert crossed.llf == pytest.approx(single.llf, abs=1e-6)
    assert "'a:0':3" in set(crossed.random_effects()["level"])


@pytest.fixture(scope="module")
def system():
    rng = np.random.default_rng(0)
    z, shared, noise = rng.normal(size=(3, 400))
    frame = pd.DataFrame({"z": z, "w": z + shared})
    frame = frame.assign(y=1.0 * (frame["w"] / 2 + shared / 2 + noise > 0))
    return frame, torchprobit.fit("continuous(w) ~ z; y ~ w", frame)


def test_a_measured_outcome_is_set_as_a_covariate(system):
    fit = system[1]
    expected = norm.cdf(fit.params["y: Intercept"] + 1.5 * fit.params["y: w"])
    assert fit.margins("y=1", at={"w": 1.5})["estimate"].iloc[0] == pytest.approx(expected, abs=1e-6)


def test_a_missing_covariate_of_an_observed_response_is_not_imputed(system):
    frame, fit = system
    with pytest.warns(DroppedRowsWarning):
        found = fit.impute(frame[:3].assign(w=[np.nan, 1.0, np.nan], y=[1, np.nan, np.nan]))
    assert found.isna().to_numpy().tolist() == [[True, False], [False, False], [False, False]]


@pytest.fixture(scope="module")
def trips():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"person": np.arange(300).repeat(3), "mode": ["walk", "bus", "car"] * 300})
    frame = frame.assign(cost=rng.normal(size=900), income=rng.normal(size=300).repeat(3))
    utility = rng.normal(size=900) - frame["cost"]
    return frame.assign(chosen=utility == utility.groupby(frame["person"]).transform("max"))


CHOICE = {"id": "person", "occasion": "mode", "response": "multinomial", "covariance": "independent"}


def test_two_choice_models_are_compared_whatever_their_base(trips):
    small = torchprobit.fit("chosen ~ cost", trips, **CHOICE, levels=["car", "bus", "walk"])
    large = torchprobit.fit("chosen ~ cost | income", trips, **CHOICE)
    test = large.lr_test(small)
    assert (test.df, test.statistic) == (2, pytest.approx(2 * (large.llf - small.llf)))


def test_a_collinear_attribute_has_no_test_but_spoils_no_other(trips):
    with pytest.warns(CollinearWarning):
        fit = torchprobit.fit("chosen ~ cost + fare | income", trips.assign(fare=2 * trips["cost"]), **CHOICE)
    with pytest.warns(CollinearWarning, match="The test is NaN"):
        assert np.isnan(fit.wald_test("cost = 0").statistic)
    plain = torchprobit.fit("chosen ~ cost | income", trips, **CHOICE)
    assert fit.wald_test("income").statistic == pytest.approx(plain.wald_test("income").statistic, rel=1e-4)
