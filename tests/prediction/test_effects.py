import numpy as np
import pytest
import statsmodels.api as sm
from exact import gradient, household_means, orthant_log_probs, symmetric
from models import MODES, Trips
from scipy.stats import norm

import torchprobit
from torchprobit import ProbitError
from torchprobit.training import Accelerated


@pytest.mark.parametrize(("at", "theirs"), [(None, "overall"), ("mean", "mean")])
def test_one_outcome_agrees_with_statsmodels(households, at, theirs):
    ours = torchprobit.fit("y1 ~ x + income + urban", households, method=Accelerated(precision=0.001))
    peer = sm.Probit(households.y1, sm.add_constant(households[["x", "income", "urban"]])).fit(disp=0)
    expected, found = (
        peer.get_margeff(theirs, dummy=True),
        ours.marginal_effects(at=at, variables=["x", "income", "urban"]),
    )
    assert found.contrast.tolist() == ["slope", "slope", "1 - 0"]
    assert (abs(found.estimate - expected.margeff) < 4 * 0.001 * expected.margeff_se).all()
    assert found.se.to_numpy() == pytest.approx(expected.margeff_se, rel=0.01)


def chance(params, frame, pattern):
    kept = list(pattern)
    means, sigma = household_means(params, frame)[:, kept], symmetric(params[21:], 3, 3)[kept][:, kept]
    return np.exp(orthant_log_probs(means, sigma, np.tile(list(pattern.values()), (len(frame), 1))))


QUESTIONS = [
    ("y2=1", None, lambda *model: chance(*model, {1: 1})),
    ({"y1": 1, "y3": "no"}, None, lambda *model: chance(*model, {0: 1, 2: 0})),
    ("any", None, lambda *model: 1 - chance(*model, {0: 0, 1: 0, 2: 0})),
    ("y1=1", "y2=0", lambda *model: chance(*model, {0: 1, 1: 0}) / chance(*model, {1: 0})),
]


@pytest.mark.slow
@pytest.mark.parametrize(("event", "given", "exact"), QUESTIONS)
def test_effects_and_errors_agree_with_finite_differences(household_fit, households, event, given, exact):
    rows, params = households.iloc[:20], household_fit.params.to_numpy()
    steps = {
        ("income", "slope"): ({"income": rows.income - 1e-4}, {"income": rows.income + 1e-4}, 2e-4),
        ("region", "north - east"): ({"region": "east"}, {"region": "north"}, 1),
        ("urban", "1 - 0"): ({"urban": 0}, {"urban": 1}, 1),
        ("x", "slope"): ({"x": rows.x - 1e-4}, {"x": rows.x + 1e-4}, 2e-4),
    }
    runs = [household_fit.marginal_effects(event, rows, given=given, n_particles=256, seed=seed) for seed in range(12)]
    for key, (before, after, step) in steps.items():

        def effect(params, before=before, after=after, step=step):
            return np.mean(exact(params, rows.assign(**after)) - exact(params, rows.assign(**before))) / step

        slope = gradient(effect, params)
        expected = effect(params), np.sqrt(slope @ household_fit.cov_params() @ slope)
        found = np.array([run.set_index(["variable", "contrast"]).loc[key, ["estimate", "se"]] for run in runs])
        assert (abs(found.mean(0) - expected) < 5 * found.std(0, ddof=1) / np.sqrt(12) + 1e-5).all()
        assert found[:, 0].std() < 0.05 * expected[1]


def test_chosen_values_and_weights(households):
    frame = households.assign(count=1 + 2 * households.urban)
    fit = torchprobit.fit("y1 ~ x + urban", frame, weights="count")
    a, b, c = fit.params
    assert fit.marginal_effects(at={"x": 2, "urban": 1}, variables="x").estimate[0] == pytest.approx(
        b * norm.pdf(a + 2 * b + c)
    )
    change = norm.cdf(a + b + c * frame.urban) - norm.cdf(a - b + c * frame.urban)
    assert fit.marginal_effects(variables={"x": (-1, 1)}).estimate[0] == pytest.approx(
        np.average(change, weights=frame["count"])
    )


def test_the_occasion_may_be_a_covariate(panel):
    fit = torchprobit.fit("y ~ x + t", panel.frame, id="id", occasion="t")
    a, b, c = fit.params[:3]
    expected = c * norm.pdf(a + b * panel.x + c * np.arange(3)).mean(0)
    assert fit.marginal_effects(variables="t").estimate.to_numpy() == pytest.approx(expected, rel=1e-4)


def test_a_slope_follows_a_log_over_many_orders_of_size(households):
    frame = households.assign(wealth=np.exp(10 + 2 * households.x) * (np.arange(400) > 3))
    fit = torchprobit.fit("y1 ~ log(wealth + 1)", frame)
    a, b = fit.params
    expected = np.mean(b / (frame.wealth + 1) * norm.pdf(a + b * np.log1p(frame.wealth)))
    assert fit.marginal_effects(seed=np.int64(1)).estimate[0] == pytest.approx(expected, rel=0.005)


def test_splines_have_slopes_and_jumps_do_not(households):
    fit = torchprobit.fit("y1 ~ bs(x, df=4) + I(income > 1)", households.assign(income=households.income.round()))
    assert fit.marginal_effects(variables="x").z[0] > 3
    with pytest.raises(ProbitError, match="jumps with income"):
        fit.marginal_effects()
    with pytest.raises(ProbitError, match="covariate 'age'"):
        fit.marginal_effects(at={"age": 3})


def test_groups_and_lists_of_values(households):
    fit = torchprobit.fit("y1 ~ x + urban", households)
    options, covariance = {"data": households, "by": "region", "at": {"x": [-1, 2]}}, fit.cov_params().to_numpy()
    effects, margins = fit.marginal_effects(variables="x", **options), fit.margins(**options)
    assert len(effects) == len(margins) == 6
    for table, function in (effects, lambda index, b: b * norm.pdf(index)), (margins, lambda index, b: norm.cdf(index)):
        for region, x, estimate, se in table[["by region", "at x", "estimate", "se"]].to_numpy():

            def exact(params, urban=households.urban[households.region == region], x=x, function=function):
                return function(params[0] + params[1] * x + params[2] * urban, params[1]).mean()

            slope = gradient(exact, fit.params.to_numpy())
            assert (estimate, se) == pytest.approx(
                (exact(fit.params.to_numpy()), np.sqrt(slope @ covariance @ slope)), rel=1e-5
            )
    with pytest.raises(ProbitError, match="holds no column 'region'"):
        fit.margins(by="region")


def test_each_group_is_at_its_own_means(households):
    frame = households.assign(x=households.x + 2 * households.urban)
    fit = torchprobit.fit("y1 ~ x + urban", frame)
    exact = norm.cdf(fit.params.iloc[0] + frame.groupby("urban")[["x", "urban"]].mean() @ fit.params.to_numpy()[1:])
    assert fit.margins(at="mean", by="urban").estimate.to_numpy() == pytest.approx(exact)


def test_an_attribute_is_set_for_one_alternative():
    trips = Trips()
    fit = torchprobit.fit(trips.formula, trips.frame, **trips.options)
    costs = (np.where(MODES == "bus", cost, trips.cost) for cost in (-1, 2))
    exact = [trips.chances(fit.params.to_numpy(), cost)[:, 1].mean() for cost in costs]
    assert fit.margins("chosen=bus", at={"cost[bus]": [-1, 2]}).estimate.to_numpy() == pytest.approx(exact, abs=1e-4)
    assert set(fit.marginal_effects(variables="cost[bus]").variable) == {"cost[bus]"}
    with pytest.raises(ProbitError, match=r"cancels. Name one: cost\[walk\]"):
        fit.plot("margins", variable="cost")
