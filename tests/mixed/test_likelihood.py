"""Fits with measured outcomes are at the maximum of a likelihood that is written out apart from the package."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from exact import gradient
from mixed_models import INF, Survey, assert_is_maximum, correlations, row_likelihoods, workers
from models import Spatial, Toeplitz
from scipy import stats
from scipy.optimize import brentq

import torchprobit
from torchprobit.model import Parameters
from torchprobit.training import SAEM, Accelerated, Callback, MonteCarloEM

HECKMAN = "works ~ x + kids; continuous(wage) ~ x"
SURVEY = Survey()


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        "income",
        "spend",
        "band",
        "income share",
        "owns income",
        "spend band",
        "health share spend",
        "income share spend health owns",
    ],
)
def test_up_to_three_coordinates_beside_the_points_are_exact(names):
    fit = torchprobit.fit(SURVEY.formula(names := names.split()), SURVEY.frame)
    assert fit.mc_error == fit.llf_mc_se == 0
    assert_is_maximum(fit, lambda params: SURVEY.rows(names, params).sum())
    assert fit.sigma.to_numpy() == pytest.approx(SURVEY.sigma(names, fit.params))
    slopes = gradient(lambda step: SURVEY.sigma(names, fit.params + step * fit.bse).ravel(), np.zeros(len(fit.params)))
    slopes = slopes / fit.bse.to_numpy()[:, None]
    assert fit.sigma_se.to_numpy().ravel() == pytest.approx(
        np.sqrt((fit.cov_params().to_numpy() @ slopes * slopes).sum(0))
    )


def one_factor(params, names):
    loadings = np.array([params[f"loading[{name}, 1]"] for name in names])
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def exchangeable(params, names):
    return np.where(np.eye(len(names)), 1, params["rho"])


def series(params, names):
    return params["rho"] ** abs(np.subtract.outer(*[np.arange(len(names))] * 2))


def toeplitz(params, names):
    return np.tanh([INF, params["z[lag 1]"], params["z[lag 2]"]])[abs(np.subtract.outer(range(3), range(3)))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "structure", "options"),
    [
        ("income share spend owns", one_factor, {"covariance": "factor", "factors": 1}),
        ("income spend health", exchangeable, {"covariance": "exchangeable"}),
        ("income spend smokes", series, {"covariance": "ar1"}),
        ("income spend smokes", toeplitz, {"covariance": Toeplitz()}),
        ("income spend smokes", correlations, {"covariance": "independent"}),
        ("income spend owns", correlations, {"method": Accelerated(quadrature=False)}),
        ("income spend owns", correlations, {"sampler": "gibbs", "precision": 0.03}),
    ],
)
def test_with_any_covariance_and_by_particles(names, structure, options, tmp_path):
    fit = torchprobit.fit(SURVEY.formula(names := names.split()), SURVEY.frame, **options)
    assert_is_maximum(fit, lambda params: SURVEY.rows(names, params, structure).sum())
    fit.save(tmp_path / "fit")
    for each in fit, torchprobit.load(tmp_path / "fit"):
        assert each.sigma.to_numpy() == pytest.approx(SURVEY.sigma(names, fit.params, structure))
        assert each.sigma_se.iloc[0, 0] == pytest.approx(2 * fit.params["sd[income]"] * fit.bse["sd[income]"])
        assert each.tidy().equals(fit.tidy())
        assert each.predict().income.to_numpy() == pytest.approx(SURVEY.means(["income"], fit.params)[:, 0])


@pytest.mark.slow
def test_more_coordinates_than_quadrature_takes(backend):
    survey, names = Survey(120), ["income", "spend", "health", "owns", "smokes"]
    fit = torchprobit.fit(survey.formula(names), survey.frame, precision=0.003)
    assert 0 < fit.mc_error < 0.01
    assert_is_maximum(fit, lambda params: survey.rows(names, params, n_nodes=15).sum(), tolerance=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("names", ["income share", "income spend", "income spend owns"])
def test_a_student_t(names):
    survey = Survey(150, dof=5)
    fit = torchprobit.fit(survey.formula(names := names.split()), survey.frame, latent="student", dof=5)
    assert (fit.mc_error == 0) == (len(names) == 2)
    assert_is_maximum(fit, lambda params: survey.rows(names, params, dof=5).sum(), tolerance=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": MonteCarloEM(particles=128, min_iterations=6, reduction_iterations=6)},
        {"method": MonteCarloEM(particles=128, acceleration="louis", reduction_iterations=4), "sampler": "hmc"},
        {"method": SAEM(particles=64, min_iterations=6, reduction_iterations=10)},
        {
            "method": MonteCarloEM(particles=64, min_iterations=6, reduction_iterations=6),
            "sampler": "ghk",
            "latent": "student",
            "dof": 6,
        },
    ],
)
def test_the_papers_methods_reach_the_default_fit(options):
    fit = partial(torchprobit.fit, SURVEY.formula(["income", "spend", "owns"]), SURVEY.frame[:150])
    found, exact = fit(**options), fit(**{name: options[name] for name in ("latent", "dof") if name in options})
    assert found.converged
    assert found.mc_error < 0.1
    assert (abs(found.params - exact.params) <= 4 * np.hypot(found.mc_error, exact.mc_error) * exact.bse).all()
    assert {"ess", "measured_ess"} & set(found.history[-1])


def test_with_no_discrete_outcome_it_is_least_squares():
    frame = Survey(missing=0).frame
    covariates, values = np.column_stack([frame.x * 0 + 1, frame.x]), frame[["income", "share"]].to_numpy()
    beta = np.linalg.lstsq(covariates, values, rcond=None)[0]
    sigma = np.cov((values - covariates @ beta).T, bias=True)
    for method in "accelerated", "smc_em":
        fit = torchprobit.fit("continuous(income) + continuous(share) ~ x", frame, method=method)
        assert fit.converged
        assert fit.params[:4].to_numpy() == pytest.approx(beta.T.ravel())
        assert fit.sigma.to_numpy() == pytest.approx(sigma, rel=1e-5)
        assert fit.independence.statistic == pytest.approx(-300 * np.log(1 - fit.params.iloc[-1] ** 2), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("names", ["income share", "income share spend"])
def test_many_rows_that_are_seen_exactly_are_condensed(names):
    survey = Survey(5000, missing=0.25)
    fit = torchprobit.fit(survey.formula(names := names.split()), survey.frame, weights="count")
    assert_is_maximum(fit, lambda params: survey.frame["count"] @ survey.rows(names, params))
    apart = torchprobit.fit(survey.formula(names), survey.frame, weights="count", covariance="independent")
    assert fit.independence.statistic == pytest.approx(2 * (fit.llf - apart.llf))
    robust = torchprobit.fit(survey.formula(names), survey.frame, weights="count", se="robust")
    assert robust.bse.to_numpy() == pytest.approx(fit.bse, rel=4 * np.sqrt(14 / 2500) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, "weak"])
@pytest.mark.parametrize(("factor", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_do_not_matter(factor, origin, prior):
    frame = SURVEY.frame
    fit = partial(
        torchprobit.fit, "censored(spend, lower=floor, upper=cap) + continuous(income) + owns ~ x", prior=prior
    )
    moved = frame.assign(floor=0.0).assign(
        **{name: lambda own, name=name: own[name] * factor + origin for name in ("spend", "floor", "cap")}
    )
    plain, other = fit(frame.assign(floor=0.0)), fit(moved)
    scales = np.where(plain.params.index.str.contains(r"^spend|sd\[spend"), factor, 1)
    shifts = origin * (plain.params.index == "spend: Intercept")
    assert ((other.params - shifts) / scales).to_numpy() == pytest.approx(plain.params.to_numpy(), rel=1e-5)
    assert (other.bse / scales).to_numpy() == pytest.approx(plain.bse.to_numpy(), rel=1e-5)
    assert other.llf + ((frame.spend > 0) & (frame.spend != frame.cap)).sum() * np.log(factor) == pytest.approx(
        plain.llf
    )


@pytest.mark.filterwarnings("error")
def test_two_measurements_that_almost_agree_are_no_boundary():
    frame = SURVEY.frame.dropna(subset=["income", "share"]).assign(again=lambda own: own.income + 5000 * own.share)
    fit, rho = torchprobit.fit("continuous(income) + continuous(again) ~ 1", frame), frame.income.corr(frame.again)
    assert rho > 0.99999
    assert [1 - fit.params.iloc[-1], fit.bse.iloc[-1]] == pytest.approx(
        [1 - rho, (1 - rho**2) / len(frame) ** 0.5], rel=1e-3
    )
    with pytest.warns(torchprobit.BoundaryWarning):
        torchprobit.fit("continuous(income) + continuous(I(2 * income)) ~ 1", frame)


def test_the_weak_prior():
    names, frame = ["income", "owns"], SURVEY.frame
    spreads = [frame.x[frame[name].notna()].std(ddof=0) for name in names] / np.array([frame.income.std(ddof=0), 1])

    def penalised(params):
        slopes = params[["income: x", "owns: x"]].to_numpy() * spreads / 2.5
        return SURVEY.rows(names, params).sum() + np.log(1 - params.iloc[-1] ** 2) - slopes @ slopes / 2

    assert_is_maximum(torchprobit.fit(SURVEY.formula(names), frame, prior="weak"), penalised)


def test_fixed_values_and_counts():
    fixed, names = {"income: x": 5000, "sd[spend]": 180, "cor[income, spend]": 0.3}, ["income", "spend", "owns"]
    fit = torchprobit.fit(SURVEY.formula(names), SURVEY.frame, fixed=fixed, weights="count")
    assert not set(fixed) & set(fit.params.index)
    assert_is_maximum(fit, lambda params: SURVEY.frame["count"] @ SURVEY.rows(names, dict(params) | fixed))
    assert (fit.sigma.loc["spend", "spend"], fit.sigma_se.loc["spend", "spend"]) == (180**2, 0)


def test_clustered_errors_are_the_sandwich():
    names, frame = ["income", "spend", "owns"], SURVEY.frame.assign(town=np.arange(300) % 30)
    plain, fit = (torchprobit.fit(SURVEY.formula(names), frame, **options) for options in ({}, {"cluster": "town"}))
    scores = gradient(lambda step: SURVEY.rows(names, fit.params + step * plain.bse), np.zeros(len(fit.params)))
    steps = (
        pd.DataFrame(scores.T / plain.bse.to_numpy()).groupby(frame.town).sum().to_numpy()
        @ plain.cov_params().to_numpy()
    )
    assert fit.bse.to_numpy() == pytest.approx(np.sqrt((steps**2).sum(0) * 30 / 29), rel=1e-4)


def test_profile_intervals_of_a_normal_sample():
    values = SURVEY.frame.income.dropna()[:12]
    fit, n = torchprobit.fit("continuous(income) ~ 1", values.to_frame()), 12
    found, sd, cut = fit.conf_int(method="profile").to_numpy(), values.std(ddof=0), stats.chi2.ppf(0.95, 1)
    ratios = [brentq(lambda r: n * (2 * np.log(r) + r**-2 - 1) - cut, *ends) for ends in ((0.1, 1), (1, 10))]
    expected = [values.mean() + np.array([-1, 1]) * sd * np.sqrt(np.expm1(cut / n)), sd * np.array(ratios)]
    assert found == pytest.approx(np.array(expected), rel=2e-3)
    assert np.prod(fit.conf_int().loc["sd[income]"]) == pytest.approx(sd**2)


def test_a_group_that_is_always_censored_diverges():
    frame = SURVEY.frame.assign(poor=lambda own: 1 * ((own.spend == 0) & (own.index < 60)))
    with pytest.warns(torchprobit.SeparationWarning, match="spend .*: poor"):
        fit = torchprobit.fit("censored(spend, lower=0) ~ x + poor", frame)
    rest = torchprobit.fit("censored(spend, lower=0) ~ x", frame[frame.poor == 0])
    assert [fit.llf, *fit.bse.drop("spend: poor")] == pytest.approx([rest.llf, *rest.bse], rel=1e-5)
    assert fit.predict().spend[frame.poor == 1].max() < 1e-6


class Visits:
    """A long table whose ids have up to four of five occasions."""

    def __init__(self, n=80, p=5, low=-INF):
        rng = np.random.default_rng(1)
        self.x, self.east = rng.normal(size=(n, p)), 100 * rng.normal(size=(n, p))
        self.y = (30 + 4 * self.x + 5 * rng.normal(size=(n, 1)) + 5 * rng.normal(size=(n, p))).clip(min=low)
        self.y[np.arange(n), rng.integers(p, size=n)] = self.y[np.arange(n), rng.integers(p, size=n)] = np.nan
        columns = {
            "y": self.y,
            "x": self.x,
            "east": self.east,
            "id": np.arange(n)[:, None],
            "t": np.arange(p),
            "north": 0,
        }
        self.frame = pd.DataFrame(
            {name: np.broadcast_to(own, (n, p)).ravel() for name, own in columns.items()}
        ).dropna()
        self.low, self.high = np.where(self.y > low, self.y, -INF), np.nan_to_num(self.y, nan=INF)

    def loglik(self, params, structure):
        means, names = params["Intercept"] + params["x"] * self.x, [*map(str, range(self.x.shape[1]))]
        scales = np.array([params.get(f"sd[{name}]", params.get("sd[y]")) for name in names])
        sigma = structure(params, names) * np.outer(scales, scales)
        if sigma.ndim == 2:
            return np.log(row_likelihoods(self.low, self.high, means, sigma)).sum()
        return sum(
            np.log(row_likelihoods(self.low[[i]], self.high[[i]], means[[i]], own)).item()
            for i, own in enumerate(sigma)
        )


@pytest.mark.slow
@pytest.mark.parametrize("low", [-INF, 22])
@pytest.mark.parametrize("covariance", ["unstructured", "ar1", "exchangeable", "spatial"])
def test_long_tables(covariance, low):
    visits = Visits(low=low)

    def spatial(params, names):
        return 0.8 * np.exp(-abs(visits.east[:, None] - visits.east[..., None]) / params["range"]) + 0.2 * np.eye(5)

    structure = {"unstructured": correlations, "ar1": series, "exchangeable": exchangeable, "spatial": spatial}[
        covariance
    ]
    options = {"covariance": Spatial() if covariance == "spatial" else covariance}
    options |= {"occasion": "t"} if covariance in ("unstructured", "ar1") else {}
    fit = torchprobit.fit(f"censored(y, lower={low}) ~ x", visits.frame, id="id", **options)
    assert fit.params.index.str.startswith("sd[").sum() == (5 if covariance == "unstructured" else 1)
    assert_is_maximum(fit, partial(visits.loglik, structure=structure), tolerance=3e-3)


@pytest.mark.parametrize(("covariance", "structure"), [("ar1", series), ("exchangeable", exchangeable)])
def test_intervals_in_a_long_table_keep_the_integrals_that_are_linear_in_its_size(covariance, structure):
    visits = Visits(40)
    visits.low, visits.high = visits.y // 10 * 10, np.nan_to_num(visits.y // 10 * 10 + 10, nan=INF)
    visits.low[np.isnan(visits.low)] = -INF
    frame = visits.frame.assign(y=lambda own: own.y // 10 * 10)
    fit = torchprobit.fit("interval(y, y + 10) ~ x", frame, id="id", occasion="t", covariance=covariance)
    assert fit.mc_error == 0
    assert_is_maximum(fit, partial(visits.loglik, structure=structure), tolerance=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "rho"), [("ar1", 0.7), ("ar1", -0.5), ("exchangeable", 0.4), ("exchangeable", -0.005)]
)
@pytest.mark.filterwarnings("ignore::torchprobit.DroppedRowsWarning")
def test_large_groups_of_points_and_a_few_censored_cells(covariance, rho):
    structure = {"ar1": series, "exchangeable": exchangeable}[covariance]
    visits = Visits(12, 120)
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(120), structure({"rho": rho}, range(120)), 12)
    visits.y = np.where(np.isnan(visits.y), np.nan, 30 + 4 * visits.x + 5 * noise)
    limits = np.where(np.isin(np.arange(120), [0, 50, 51]), 34, np.nan) + visits.x * 0
    visits.y = np.where(visits.y < limits, limits, visits.y)
    visits.low, visits.high = (
        np.where(np.isnan(visits.y) | (visits.y == limits), -INF, visits.y),
        np.nan_to_num(visits.y, nan=INF),
    )
    frame = visits.frame.assign(y=visits.y[~np.isnan(visits.y)], limit=limits[~np.isnan(visits.y)])
    fit = torchprobit.fit("censored(y, lower=limit) ~ x", frame, id="id", occasion="t", covariance=covariance)
    assert fit.mc_error == 0
    assert_is_maximum(fit, partial(visits.loglik, structure=structure), tolerance=3e-3)
    assert np.log(fit.probability("observed")).sum() == pytest.approx(fit.llf)
    means, are_points = fit.latent_means().to_numpy(), visits.low == visits.high
    assert means[are_points] == pytest.approx(visits.y[are_points])
    assert (means[visits.y == limits] < 34).all()


def selection_loglik(frame, params, outcome="wage"):
    index = params["works: Intercept"] + params["works: x"] * frame.x + params.get("works: kids", 0) * frame.kids
    means = (
        params[f"{outcome}: Intercept"] + params[f"{outcome}: x"] * frame.x + params.get("pay: works", 0) * frame.works
    )
    sd, rho = params[f"sd[{outcome}]"], params[f"cor[works, {outcome}]"]
    residuals, signs = (frame[outcome] - means) / sd, 2 * frame.works - 1
    seen = (
        stats.norm.logpdf(residuals)
        - np.log(sd)
        + stats.norm.logcdf(signs * (index + rho * residuals) / np.sqrt(1 - rho**2))
    )
    return np.where(frame[outcome].notna(), seen, stats.norm.logcdf(-index)).sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "outcome", "n"),
    [(HECKMAN, "wage", 600), (HECKMAN, "wage", 40_000), ("works ~ x + kids; continuous(pay) ~ x + works", "pay", 600)],
)
def test_selection_and_an_endogenous_treatment(formula, outcome, n):
    frame = workers(n)
    assert_is_maximum(torchprobit.fit(formula, frame), partial(selection_loglik, frame, outcome=outcome))


def test_a_large_table_whose_order_hides_the_workers_from_every_other_row():
    frame = workers(12_000)
    frame = pd.concat([frame[frame.works == value][:2100].reset_index() for value in (0, 1)]).sort_index(kind="stable")
    assert_is_maximum(torchprobit.fit(HECKMAN, frame), partial(selection_loglik, frame))


def test_an_instrument_gives_the_ratio_of_covariances():
    frame = workers().assign(hours=lambda own: own.kids + own.x + own.pay / 10)
    fit = torchprobit.fit("continuous(hours) ~ kids; continuous(pay) ~ hours", frame)
    assert fit.params["pay: hours"] == pytest.approx(frame.pay.cov(frame.kids) / frame.hours.cov(frame.kids), rel=1e-5)


@pytest.mark.slow
def test_a_switching_regression_whose_regimes_must_be_correlated():
    frame, other = workers(2000, rho=0.85), workers(2000, rho=0.8)
    frame["home"] = (other.pay - 5).where(frame.works == 0)
    with pytest.warns(torchprobit.UnidentifiedWarning, match="wage and home"):
        fit = torchprobit.fit("works ~ x + kids; continuous(wage) + continuous(home) ~ x", frame)
    assert fit.params["cor[works, wage]"] ** 2 + fit.params["cor[works, home]"] ** 2 > 1
    at_work, at_home = frame[frame.works == 1], frame[frame.works == 0]
    assert_is_maximum(fit, lambda params: selection_loglik(at_work, params) + selection_loglik(at_home, params, "home"))


@pytest.mark.slow
@pytest.mark.parametrize("n", [500, 20_000])
def test_of_two_maxima_the_higher_is_kept_and_the_other_is_named(n):
    frame = workers(n, seed=1, rho=-0.3).assign(wage=lambda own: np.exp(own.wage / 8))
    with pytest.warns(torchprobit.SeveralMaximaWarning) as caught:
        fit = torchprobit.fit(HECKMAN, frame)
    assert_is_maximum(fit, partial(selection_loglik, frame), tolerance=3e-3)
    loglik, rho = map(
        float, re.search(r"led to (\S+) at cor\[works, wage\] = (-?\d\.\d+)", str(caught[0].message)).groups()
    )
    below, at, above = (
        torchprobit.fit(HECKMAN, frame, fixed={"cor[works, wage]": rho + step}).llf for step in (-0.02, 0, 0.02)
    )
    assert max(below, above) < at < fit.llf - 1
    assert at == pytest.approx(loglik, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("works + continuous(wage) ~ x + kids", "works selects wage"),
        ("works ~ kids; continuous(pay) ~ kids + works", "works is a covariate of pay"),
        ("works + I(wage > 22) ~ x + kids", "works selects I"),
    ],
)
def test_a_system_with_no_excluded_covariate_is_warned_of(formula, words):
    with pytest.warns(torchprobit.ProbitWarning) as caught:
        torchprobit.fit(formula, workers())
    assert [words in str(each.message) for each in caught if each.category is torchprobit.NoExclusionWarning] == [True]
    assert not torchprobit.fit(formula, workers(), covariance="independent").warnings


def test_it_starts_from_a_sigma_in_the_outcomes_units():
    frame = workers()
    fit, seen = torchprobit.fit(HECKMAN, frame), []

    class Watch(Callback):
        def on_begin(self, trainer, state):
            seen.extend(state.space.pack(state.parameters).tolist())

    start = Parameters(torch.tensor(fit.params.to_numpy()[:5]), torch.tensor(fit.sigma.to_numpy()))
    assert torchprobit.fit(HECKMAN, frame, start=start, callbacks=[Watch()]).iterations == 1
    assert seen == pytest.approx(fit.params.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [Accelerated(quadrature=False), MonteCarloEM(particles=64, max_iterations=3, reduction_iterations=2)]
)
@pytest.mark.filterwarnings("ignore::torchprobit.NotConvergedWarning")
def test_an_interrupted_fit_resumes_to_the_same_numbers(method, tmp_path):
    class Interrupt(Callback):
        def on_iteration(self, trainer, state):
            if state.iteration == 2:
                raise KeyboardInterrupt

    fit = partial(torchprobit.fit, HECKMAN, workers(200), method=method, sampler="ghk")
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "file", callbacks=[Interrupt()])
    assert fit(checkpoint=tmp_path / "file").params.equals(fit().params)
    with pytest.raises(torchprobit.ProbitError, match="other data"):
        fit(checkpoint=tmp_path / "file", fixed={"sd[wage]": 5})


def test_a_likelihood_ratio_test_needs_the_same_cells():
    frame = SURVEY.frame
    small, large = (torchprobit.fit(f"censored(spend, lower=0) ~ {right}", frame) for right in ("1", "x"))
    assert small.lr_test(large).statistic == pytest.approx(2 * (large.llf - small.llf))
    for left in "continuous(spend)", "censored(spend, lower=0, upper=cap)":
        with pytest.raises(torchprobit.ProbitError, match="same rows and outcomes"):
            small.lr_test(torchprobit.fit(f"{left} ~ x", frame))
