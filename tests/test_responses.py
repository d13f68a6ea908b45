"""Ordinal, multinomial and Student t models, against likelihoods written out by hand."""

import numpy as np
import pandas as pd
import pytest
from exact import gradient, hessian, symmetric
from models import CHOICE, GRADES, MODES, Survey, Trips
from scipy import stats
from scipy.optimize import minimize
from scipy.special import ndtr
from statsmodels.miscmodels.ordinal_model import OrderedModel
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchprobit
from torchprobit import DroppedRowsWarning, ProbitError, SeparationWarning
from torchprobit.model import Parameters
from torchprobit.samplers import GHK, SMC, Gibbs, Sampler
from torchprobit.training import MonteCarloEM


@pytest.fixture(scope="module", params=[Survey, lambda: Survey(dof=4), Trips], ids=["ordinal", "student", "choice"])
def case(request):
    """A model, our fit, and the exact estimates and standard errors."""
    model = request.param()
    bounds = [(value - 0.4, value + 0.4) for value in model.truth[:-1]] + [
        (0.2, 3 if isinstance(model, Trips) else 0.9)
    ]
    point = minimize(lambda point: -model.loglik(point), model.truth, bounds=bounds, tol=1e-12).x
    se = np.sqrt(np.diag(np.linalg.inv(-hessian(model.loglik, point))))
    return model, torchprobit.fit(model.formula, model.frame, **model.options), point, se


@pytest.mark.slow
def test_the_fit_is_the_exact_maximum(case):
    model, fit, point, se = case
    assert fit.converged
    assert (abs(fit.params - point) < 4 * 0.01 * se).all()
    assert abs(fit.llf - model.loglik(point)) < 4 * fit.llf_mc_se + 0.002
    assert (abs(fit.params - model.truth) < stats.norm.isf(0.0005 / len(se)) * fit.bse).all()
    errors = np.array(
        [torchprobit.fit(model.formula, model.frame, seed=seed, **model.options).bse for seed in range(8)]
    )
    assert (abs(errors.mean(0) - se) < 5 * errors.std(0, ddof=1) / np.sqrt(8) + 0.002 * se).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchprobit.NotConvergedWarning")
@pytest.mark.parametrize("sampler", [SMC(), Gibbs(chains=16, burn_in=10)], ids=["smc", "gibbs"])
def test_the_papers_em_climbs_toward_it(case, sampler):
    model, _, point, _ = case
    method = MonteCarloEM(particles=64, min_iterations=12, max_iterations=12, reduction_iterations=8)
    if isinstance(model, Survey):
        first = point + np.array([0, 0, 0, -0.3, 0.2, 0.3, 0])
        start = Parameters(first[:3], symmetric(first[6:], 2, 2), first[3:6])
    else:
        first = point + np.array([0, 0.4, 0, -0.4, 0, 0, 0])
        start = Parameters(first[:5], model.sigma(first)[1:, 1:])
    fit = torchprobit.fit(model.formula, model.frame, method=method, sampler=sampler, start=start, **model.options)
    # Half a unit of log-likelihood is one standard error.
    assert (
        model.loglik(point) - model.loglik(fit.params.to_numpy())
        < 0.5
        < (model.loglik(point) - model.loglik(first)) / 10
    )


@pytest.mark.parametrize("dof", [None, 4])
def test_a_year_as_covariate_changes_only_the_intercept_and_thresholds(dof):
    model, kept = Survey(dof), [0, 2, 6]
    years = model.frame.assign(x=model.frame.x + 2020)
    centred, raw = (torchprobit.fit(model.formula, frame, **model.options) for frame in (model.frame, years))
    assert raw.converged
    assert (abs(raw.params - centred.params) < 4 * np.hypot(0.01, 0.01) * centred.bse).iloc[kept].all()
    assert (abs(raw.bse / centred.bse - 1) < 4 * np.hypot(0.01, 0.01)).iloc[kept].all()


@pytest.mark.filterwarnings("ignore::torchprobit.NotConvergedWarning")
def test_the_papers_em_moves_the_coefficient_of_a_year():
    model = Survey()
    years = model.frame.assign(x=model.frame.x + 2020)
    best = torchprobit.fit(model.formula, years, **model.options)
    first = best.params.to_numpy() + 0.3 * np.array([1, 0, 0, 2020, 2020, 2020, 0])
    start = Parameters(first[:3], symmetric(first[6:], 2, 2), first[3:6])
    method = MonteCarloEM(particles=64, min_iterations=12, max_iterations=12, reduction_iterations=4)
    fit = torchprobit.fit(model.formula, years, method=method, sampler="ghk", start=start, **model.options)
    # Half a unit of log-likelihood is one standard error, and the start is over three away.
    assert best.llf - fit.llf < 0.5 < 0.3 / best.bse.iloc[0] / 6


@pytest.mark.slow
def test_predictions_effects_draws_and_saving(case, tmp_path):
    model, fit, _, _ = case
    fit.save(tmp_path / "fit.json")
    fit, point = torchprobit.load(tmp_path / "fit.json"), fit.params.to_numpy()
    if isinstance(model, Trips):
        event, variable = {"chosen": "car"}, "cost[bus]"

        def chance(point, step=0):
            return model.chances(point, model.cost + step * np.eye(3)[1])[:, 2]
    else:
        event, variable = {"grade": "mid", "y": 1}, "x"
        pattern = model.frame.assign(y=1, grade=pd.Categorical(["mid"] * 300, GRADES))

        def chance(point, step=0):
            return model.chances(point, pattern.assign(x=pattern.x + step))

    def effect(point):
        return np.mean(chance(point, 1e-4) - chance(point, -1e-4)) / 2e-4

    found, error = fit.probability(event, return_error=True)
    assert (abs(found - chance(point)) < 5 * error + 1e-5).all()
    slope = gradient(effect, point)
    se = np.sqrt(slope @ fit.cov_params() @ slope)
    effects = fit.marginal_effects(event).set_index("variable").loc[variable]
    assert (effects.estimate, effects.se) == pytest.approx((effect(point), se), abs=0.02 * se)
    hits = (fit.simulate(n_draws=40)[list(event)] == list(event.values())).all(axis=1)
    assert abs(hits.mean() - found.mean()) < 4 * stats.sem(hits)


def test_latent_utilities_agree_with_the_choice():
    trips = Trips(120)
    fit = torchprobit.fit(trips.formula, trips.frame, covariance="independent", **CHOICE)
    with pytest.warns(DroppedRowsWarning):
        latent = fit.latent_draws().to_numpy()
    whole = trips.offered.all(1)
    assert (np.pad(latent[whole], ((0, 0), (1, 0))).argmax(1) == trips.chosen[whole]).all()
    assert fit.sigma.to_numpy().tolist() == [[2, 1], [1, 2]]


def test_another_base_gives_the_same_model():
    trips = Trips()
    fits = [
        torchprobit.fit(trips.formula, trips.frame, levels=order, **CHOICE) for order in (None, ["car", "bus", "walk"])
    ]
    assert abs(fits[0].llf - fits[1].llf) < 4 * np.hypot(fits[0].llf_mc_se, fits[1].llf_mc_se) + 0.002
    assert "The variance of bus minus car is fixed at 2" in fits[1].summary()
    # The root of the statistic is in standard errors, of which each fit may be 0.01 off.
    roots = [np.sqrt(fit.independence.statistic) for fit in fits]
    assert abs(roots[0] - roots[1]) < 4 * np.hypot(0.01, 0.01)

    null = minimize(lambda point: -trips.loglik([*point, 1, 2]), np.zeros(5))
    assert fits[0].independence.kind == "likelihood_ratio"
    assert fits[0].independence.statistic == pytest.approx(2 * (fits[0].llf + null.fun), abs=1e-3)

    def log_variances(point):
        return np.log(np.array([point[6], 2 + point[6] - 2 * point[5]]) / 2)

    clustered = torchprobit.fit(
        trips.formula, trips.frame.assign(town=trips.frame.person % 50), cluster="town", **CHOICE
    )
    point = clustered.params.to_numpy()
    slopes = np.array([gradient(lambda point, i=i: log_variances(point)[i], point) for i in range(2)])
    gaps, covariance = log_variances(point), slopes @ clustered.cov_params().to_numpy() @ slopes.T
    assert clustered.independence.statistic == pytest.approx(gaps @ np.linalg.solve(covariance, gaps), rel=1e-4)


def test_only_differences_of_an_attribute_count_when_choice_sets_differ():
    trips = Trips()
    dearer = trips.frame.assign(cost=trips.frame.cost + 2000)
    plain, moved = (torchprobit.fit(trips.formula, frame, **CHOICE) for frame in (trips.frame, dearer))
    assert moved.converged
    assert (abs(moved.params - plain.params) < 4 * np.hypot(0.01, 0.01) * plain.bse).all()


def test_the_alternative_itself_has_no_effect():
    fit = torchprobit.fit("chosen ~ cost:mode", Trips(120).frame, covariance="independent", **CHOICE)
    assert set(fit.marginal_effects("chosen=car").variable) == {f"cost[{mode}]" for mode in MODES}
    with pytest.raises(ProbitError, match="covariate 'mode'"):
        fit.marginal_effects(variables="mode")


def test_a_misspecified_choice_on_which_the_outer_product_stalls():
    rng = np.random.default_rng(10)
    cost, noise = rng.normal(size=(210, 4)), rng.multivariate_normal(np.zeros(3), 0.3 * np.eye(3) + 1.7, 210)
    utility = np.pad(noise, ((0, 0), (1, 0))) - cost * rng.lognormal(0, 1.2, (210, 1))
    columns = {"person": np.arange(210).repeat(4), "mode": np.tile(np.arange(4), 210), "cost": cost.ravel()}
    frame = pd.DataFrame({**columns, "chosen": (utility == utility.max(1, keepdims=True)).ravel()})
    assert torchprobit.fit("chosen ~ cost", frame, **CHOICE).converged


def test_a_choice_with_a_missing_covariate_is_left_out_whole():
    frame = Trips().frame
    with pytest.warns(DroppedRowsWarning, match="3 of"):
        assert (
            torchprobit.fit("chosen ~ cost", frame.assign(cost=frame.cost.where(frame.index != 1)), **CHOICE).nobs
            == 499
        )


@pytest.mark.filterwarnings("ignore:In y1, 4 counts as 1")
def test_two_categories_are_the_binary_fit(households):
    frame = households.assign(y1=households.y1 + 3)
    binary, ordinal = (torchprobit.fit("y1 + y3 ~ x", frame, response=response) for response in ("binary", "ordinal"))
    assert ordinal.params.equals(binary.params)


@pytest.mark.parametrize("long", [False, True])
def test_one_ordinal_outcome_agrees_with_statsmodels(long):
    frame = Survey().frame.dropna(subset="grade").assign(x=lambda frame: 50 + frame.x)
    peer = OrderedModel(frame.grade, frame[["x"]] - 50, distr="probit").fit(method="newton", disp=0)
    frame = frame.assign(grade=10 * frame.grade.cat.codes, id=np.arange(270) // 2, t=np.arange(270) % 2)
    layout = {"id": "id", "occasion": "t", "covariance": "independent"} if long else {}
    fit = torchprobit.fit("grade ~ x", frame, response="ordinal", **layout)
    expected = [
        peer.params.iloc[0],
        *peer.model.transform_threshold_params(peer.params)[1:-1] + 50 * peer.params.iloc[0],
    ]
    assert (abs(fit.params - expected) < 4 * 0.01 * fit.bse).all()
    assert (fit.llf, fit.bse.iloc[0]) == pytest.approx((peer.llf, peer.bse.iloc[0]), abs=2e-3)
    assert np.allclose(fit.predict().to_numpy().reshape(-1, 4), peer.predict(), atol=2e-3)


def test_thresholds_alone_give_the_categories_shares():
    frame = Survey().frame
    fit = torchprobit.fit("grade ~ 1", frame, response="ordinal")
    assert np.allclose(ndtr(fit.params), frame.grade.value_counts(normalize=True, sort=False).cumsum()[:3], atol=1e-3)


@pytest.mark.slow
def test_the_t_likelihood_agrees_with_scipy(panel):
    fit = torchprobit.fit(panel.formula, panel.frame.iloc[:180], id="id", occasion="t", latent="student", dof=3)
    sigma, means, signs = (
        fit.sigma.to_numpy(),
        fit.params.iloc[0] + fit.params.iloc[1] * panel.x[:60],
        2 * panel.y[:60] - 1,
    )
    laws = [stats.multivariate_t(shape=sigma * np.outer(sign, sign), df=3, seed=0) for sign in signs]
    exact = sum(np.log(law.cdf(edge, maxpts=50_000)) for law, edge in zip(laws, means * signs, strict=True))
    assert abs(fit.llf - exact) < 4 * fit.llf_mc_se + 0.005


@pytest.mark.slow
def test_a_sweep_profiles_the_degrees_of_freedom(command):
    Survey().frame.to_csv("survey.csv")
    model = "data=file", "data.path=survey.csv", "data.formula=grade + y ~ x", "levels=grade: low < mid < high < top"
    command("-m", *model, "response=ordinal", "latent=student", "dof=2,30", "hydra.sweep.dir=sweep")
    assert pd.read_csv("sweep/comparison.csv").loglik.tolist() == pytest.approx(
        [torchprobit.load(f"sweep/{job}").llf for job in (0, 1)]
    )
    assert "thresholds/grade: mid|high" in EventAccumulator("sweep/0/dof=2").Reload().Tags()["scalars"]


def test_a_level_may_begin_with_less_than(command):
    pd.DataFrame({"hours": ["<5", "5-10", ">10", "<5"] * 5}).to_csv("hours.csv")
    model = "data=file", "data.path=hours.csv", "data.formula=hours ~ 1", "levels=<5 < 5-10 < >10"
    command(*model, "response=ordinal", "hydra.run.dir=run")
    assert list(torchprobit.load("run").params.index) == ["hours: <5|5-10", "hours: 5-10|>10"]


def test_separated_categories_are_reported():
    frame = Survey().frame
    with pytest.warns(torchprobit.ProbitWarning) as raised:
        torchprobit.fit("grade ~ x", frame.assign(grade=frame.x.round().clip(-1, 1)), response="ordinal")
    assert SeparationWarning in [warning.category for warning in raised]


class NormalsOnly(Sampler):
    def forward(self, target, n_particles, generator):
        return GHK()(target, n_particles, generator)


@pytest.mark.parametrize(
    ("edit", "options", "cause"),
    [
        ({}, {"levels": {"grade": GRADES[:3]}}, "value of grade 'top'"),
        ({}, {"levels": {"grad": GRADES}}, "Did you mean 'grade'"),
        ({"grade": lambda frame: frame.grade.astype(object)}, {}, "order of the categories"),
        ({"grade": lambda frame: frame.grade.astype(object).astype("category")}, {}, "order of the categories"),
        ({}, {"levels": {"grade": set(GRADES)}}, "must be a list"),
        ({}, {"fixed": {"grade: low|mid": 0}}, "fixed thresholds are not supported"),
        ({"grade": lambda frame: frame.x}, {}, "300 categories"),
        ({}, {"invariance": "projected"}, "thresholds set the scale"),
        ({}, {"latent": "student"}, "needs dof"),
        ({}, {"dof": 4}, 'latent="student"'),
        (
            {},
            {"latent": "student", "dof": 4, "sampler": NormalsOnly()},
            "NormalsOnly sampler does not take a Student t",
        ),
        ({}, {"response": "multinomial"}, "one outcome column"),
    ],
)
def test_ordinal_refusals(edit, options, cause):
    with pytest.raises(ProbitError, match=cause):
        torchprobit.fit("grade + y ~ x", Survey().frame.assign(**edit), **{"response": "ordinal", **options})


@pytest.mark.parametrize(
    ("formula", "edit", "options", "cause"),
    [
        ("chosen ~ cost", {"chosen": lambda frame: frame.chosen | (frame.person == 7)}, {}, "person 7 has chosen 3"),
        ("chosen ~ 1 | cost", {}, {}, "chooser term cost differs"),
        ("chosen ~ cost | income", {}, {"response": "binary"}, "one bar"),
        ("chosen ~ cost", {}, {"covariance": "ar1"}, "not ar1"),
        ("chosen ~ cost", {}, {"invariance": "projected"}, "projected"),
        ("chosen ~ cost", {}, {"fixed": {"sigma[bus, car]": 0}}, "fixed entries"),
        ("chosen ~ cost", {}, {"fixed": {"sigma[bus, car]": 1.2}}, "fixed entries"),
        ("chosen ~ cost", {}, {"fixed": {"sigma[car, car]": 2}}, "fixed entries"),
        ("chosen ~ cost | offset(income)", {}, {}, "before the bar"),
        ("chosen ~ cost", {}, {"levels": ["bus", "car"]}, "each alternative once"),
    ],
)
def test_choice_refusals(formula, edit, options, cause):
    with pytest.raises(ProbitError, match=cause):
        torchprobit.fit(formula, Trips().frame.assign(**edit), **CHOICE | options)
