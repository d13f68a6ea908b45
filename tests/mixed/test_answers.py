"""What a fit with measured outcomes says of rows, against closed forms and integrals that are written out here."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from exact import gradient
from mixed_models import INF, Survey, row_likelihoods, workers
from scipy import integrate
from scipy.stats import norm

import torchprobit
from torchprobit import ProbitError

SURVEY, WORKERS = Survey(), workers()
NAMES = ["income", "spend", "health", "owns"]


@cache
def heckman(**options):
    return torchprobit.fit("works ~ x + kids; continuous(wage) ~ x", WORKERS, **options)


@cache
def survey(**options):
    return torchprobit.fit(SURVEY.formula(NAMES), SURVEY.frame, **options)


def wage_of_workers(params, frame=WORKERS):
    index = params["works: Intercept"] + params["works: x"] * frame.x + params["works: kids"] * frame.kids
    bias = params["cor[works, wage]"] * params["sd[wage]"] * norm.pdf(index) / norm.cdf(index)
    return (params["wage: Intercept"] + params["wage: x"] * frame.x + bias).to_numpy()


def errors_of(function, fit):
    slopes = (
        gradient(lambda step: function(fit.params + step * fit.bse), np.zeros(len(fit.params))).T / fit.bse.to_numpy()
    )
    return np.sqrt((slopes @ fit.cov_params().to_numpy() * slopes).sum(-1))


def within(mean, sd, lower, upper):
    """The mean of a normal that is held within limits."""
    a, b = (lower - mean) / sd, (np.fmin(upper, 1e9) - mean) / sd
    between = mean * (norm.cdf(b) - norm.cdf(a)) + sd * (norm.pdf(a) - norm.pdf(b))
    return lower * norm.cdf(a) + between + np.fmin(upper, 1e9) * norm.sf(b)


def test_the_wage_of_anyone_and_of_those_who_work():
    fit, params = heckman(), heckman().params
    assert [*fit.predict()] == ["works", "wage"]
    assert fit.predict().wage.to_numpy() == pytest.approx(params["wage: Intercept"] + params["wage: x"] * WORKERS.x)
    found = fit.predict(WORKERS[["x", "kids"]], given="works=1", interval=True)
    assert found["estimate"].wage.to_numpy() == pytest.approx(wage_of_workers(params))
    assert found["se"].wage.to_numpy() == pytest.approx(errors_of(wage_of_workers, fit), rel=1e-4)
    assert (found["upper"] - found["estimate"]).wage.to_numpy() == pytest.approx(1.96 * found["se"].wage, rel=1e-4)


def test_effects_on_the_wage_of_those_who_work():
    def effect(params):
        moved = [wage_of_workers(params, WORKERS.assign(kids=WORKERS.kids + step)) for step in (1e-3, -1e-3)]
        return np.mean(moved[0] - moved[1]) / 2e-3

    found = heckman().marginal_effects("wage", given="works=1", variables="kids").iloc[0]
    assert [found.estimate, found.se] == pytest.approx(
        [effect(heckman().params), errors_of(effect, heckman())], rel=2e-3
    )
    plain = heckman().marginal_effects(variables="x").set_index("event").loc["wage"]
    assert [plain.estimate, plain.se] == pytest.approx(
        [heckman().params["wage: x"], heckman().bse["wage: x"]], rel=1e-4
    )


def test_a_censored_outcome_is_expected_within_its_limits():
    fit, cap = survey(), SURVEY.frame.cap.to_numpy()

    def expected(params):
        return within(SURVEY.means(["spend"], params)[:, 0], params["sd[spend]"], 0, cap)

    means, sd = SURVEY.means(["spend"], fit.params)[:, 0], fit.params["sd[spend]"]
    assert fit.predict().spend.to_numpy() == pytest.approx(expected(fit.params))
    assert fit.predict(latent=True).spend.to_numpy() == pytest.approx(means)
    assert fit.predict(given="spend > 0").spend.to_numpy() == pytest.approx(expected(fit.params) / norm.cdf(means / sd))
    margin = fit.margins("spend").iloc[0]
    assert [margin.estimate, margin.se] == pytest.approx(
        [expected(fit.params).mean(), errors_of(lambda own: expected(own).mean(), fit)], rel=1e-4
    )
    uncensored = norm.cdf((np.fmin(cap, 1e9) - means) / sd) - norm.cdf(-means / sd)
    assert fit.marginal_effects("spend").estimate.item() == pytest.approx(
        fit.params["spend: x"] * uncensored.mean(), rel=1e-4
    )
    assert fit.marginal_effects("latent(spend)").estimate.item() == pytest.approx(fit.params["spend: x"], rel=1e-4)
    with pytest.raises(ProbitError, match="'cap'"):
        fit.predict(SURVEY.frame[["x"]])


@pytest.mark.parametrize(
    ("event", "boxes"),
    [
        ("income > 45000", {"income": (45e3, INF)}),
        ("30000 < income <= 5e4, owns=1", {"income": (3e4, 5e4), "owns": (0, INF)}),
        ("income >= 30000, income < 50000, spend = 0", {"income": (3e4, 5e4), "spend": (-INF, 0)}),
        ({"spend": "> 0", "owns": 0}, {"spend": (0, INF), "owns": (-INF, 0)}),
        ("spend >= 0", {}),
        ("spend <= 100", {"spend": (-INF, 100)}),
        ("spend < 0", None),
        ("income = 40000", None),
    ],
)
def test_events(event, boxes):
    params, n = survey().params, len(SURVEY.frame)
    low, high = (np.tile([(boxes or {}).get(name, (-INF, INF))[side] for name in NAMES], (n, 1)) for side in (0, 1))
    expected = row_likelihoods(low, high, SURVEY.means(NAMES, params), SURVEY.sigma(NAMES, params)) * (
        boxes is not None
    )
    assert survey().probability(event).to_numpy() == pytest.approx(expected, abs=1e-6)


def test_an_event_at_a_limit_that_differs_between_rows_and_one_about_what_was_logged():
    params, cap = survey().params, SURVEY.frame.cap
    beyond = norm.sf(250, SURVEY.means(["spend"], params)[:, 0], params["sd[spend]"])
    assert survey().probability("spend = 250").to_numpy() == pytest.approx(beyond * (cap == 250))
    assert survey().probability("spend > 250").to_numpy() == pytest.approx(beyond * (cap != 250))
    logged = torchprobit.fit("continuous(log(pay)) ~ x", WORKERS)
    assert logged.probability("pay > 20").equals(logged.probability(f"log(pay) > {float(np.log(20))!r}"))


def test_a_condition_may_be_one_value():
    params = heckman().params
    index = params["works: Intercept"] + params["works: x"] * WORKERS.x + params["works: kids"] * WORKERS.kids
    residuals = (25 - params["wage: Intercept"] - params["wage: x"] * WORKERS.x) / params["sd[wage]"]
    rho = params.iloc[-1]
    found = heckman().predict(given="wage = 25")
    assert found.works.to_numpy() == pytest.approx(norm.cdf((index + rho * residuals) / np.sqrt(1 - rho**2)))
    assert found.wage.to_numpy() == pytest.approx(25)


def integrated(fit, row, name, value, ends, dof=None):
    """The mean of a function of one latent value between these ends, given the row's other cells."""
    low, high = np.stack([SURVEY.cells(each, fit.params) for each in NAMES], axis=2)[:, [row] * 801]
    points, weights = np.polynomial.legendre.leggauss(801)
    low[:, NAMES.index(name)] = high[:, NAMES.index(name)] = grid = np.interp(points, [-1, 1], ends)
    densities = row_likelihoods(low, high, SURVEY.means(NAMES, fit.params)[[row]], SURVEY.sigma(NAMES, fit.params), dof)
    return np.average(value(grid), weights=weights * densities)


@pytest.mark.slow
@pytest.mark.parametrize("dof", [None, 8])
def test_means_given_the_other_responses(dof):
    fit, rows = survey(**({"latent": "student", "dof": dof} if dof else {})), SURVEY.frame[:4]
    found, errors = fit.predict(rows, given="observed", return_error=True)
    assert (errors.income > 0).all() == bool(dof)
    for row, cap in rows.cap.fillna(INF).items():
        income = integrated(fit, row, "income", lambda grid: grid, (-2e5, 3e5), dof)
        spend = integrated(fit, row, "spend", lambda grid, cap=cap: grid.clip(0, cap), (-3000, 3000), dof)
        assert found.income[row] == pytest.approx(income, abs=0.5 + 4 * errors.income[row])
        assert found.spend[row] == pytest.approx(spend, abs=0.05 + 4 * errors.spend[row])


def test_probabilities_and_latent_values_given_the_responses():
    fit, frame = survey(), SURVEY.frame
    assert np.log(fit.probability("observed")).to_numpy() == pytest.approx(SURVEY.rows(NAMES, fit.params), abs=1e-5)
    owners, others = (Survey() for _ in range(2))
    owners.frame["owns"], others.frame["owns"] = 1, np.nan
    expected = np.exp(owners.rows(NAMES, fit.params) - others.rows(NAMES, fit.params))
    assert fit.predict(given="observed").owns.to_numpy() == pytest.approx(expected, abs=1e-5)
    row = int((frame.spend == 0).argmax())
    draws = fit.latent_draws(frame.loc[[row]], n_draws=2000)
    means = fit.latent_means(frame.loc[[row]], n_particles=2048)
    expected = integrated(fit, row, "spend", lambda grid: grid, (-2000, 0))
    assert [draws.spend.mean(), means.spend.item()] == pytest.approx([expected] * 2, abs=4 * draws.spend.sem())
    assert [*draws.income, *means.income] == pytest.approx([frame.income[row]] * 2001)


def test_a_treatment_effect_and_the_mean_over_the_treatment():
    fit = torchprobit.fit("works ~ x + kids; continuous(pay) ~ x + works", WORKERS)
    for given in None, "works=1":
        found = fit.marginal_effects("pay", variables="works", given=given).iloc[0]
        assert [found.estimate, found.se] == pytest.approx([fit.params["pay: works"], fit.bse["pay: works"]])
    found, params = fit.predict(), fit.params
    assert found.pay.to_numpy() == pytest.approx(
        params["pay: Intercept"] + params["pay: x"] * WORKERS.x + params["pay: works"] * found.works
    )


@pytest.mark.slow
def test_a_continuous_covariate_that_is_an_outcome_is_integrated_over():
    frame = workers(200).assign(hours=lambda own: 40 + 5 * own.x + own.pay)
    frame["tired"] = 1 * (frame.hours / 10 + frame.pay / 5 + np.random.default_rng(1).normal(size=200) > 10.5)
    fit = torchprobit.fit("continuous(hours) ~ x; tired ~ hours", frame)

    def reduced_form(params):
        slope = params["tired: hours"] * params["sd[hours]"]
        means = params["hours: Intercept"] + params["hours: x"] * frame.x
        index = params["tired: Intercept"] + params["tired: hours"] * means
        return norm.cdf(index / np.sqrt(1 + slope**2 + 2 * slope * params["cor[hours, tired]"]))

    found = fit.probability("tired=1", frame[["x"]], interval=True)
    assert found.estimate.to_numpy() == pytest.approx(reduced_form(fit.params), abs=1e-6)
    assert found.se.to_numpy() == pytest.approx(errors_of(reduced_form, fit), abs=1e-5)
    slopes = fit.params["tired: hours"] * norm.pdf(
        fit.params["tired: Intercept"] + fit.params["tired: hours"] * frame.hours
    )
    assert fit.marginal_effects("tired=1", variables="hours").estimate.item() == pytest.approx(slopes.mean(), rel=1e-4)
    draws = fit.simulate(frame[:1], n_draws=400)
    assert draws.tired.mean() == pytest.approx(found.estimate[0], abs=4 * draws.tired.sem())

    def density(hours, params=fit.params, row=frame.iloc[0]):
        residual = (hours - params["hours: Intercept"] - params["hours: x"] * row.x) / params["sd[hours]"]
        rho = params.iloc[-1]
        index = params["tired: Intercept"] + params["tired: hours"] * hours + rho * residual
        return norm.pdf(residual) * norm.cdf((2 * row.tired - 1) * index / np.sqrt(1 - rho**2))

    expected = integrate.quad(lambda hours: hours * density(hours), 0, 130)[0] / integrate.quad(density, 0, 130)[0]
    assert fit.predict(frame[:1], given="observed").hours.item() == pytest.approx(expected)


@pytest.mark.slow
def test_a_covariate_that_a_later_response_almost_reveals():
    frame = workers(60).assign(copy=lambda own: 3 * own.pay + own.kids)
    fit = torchprobit.fit("continuous(pay) ~ x; continuous(copy) ~ pay", frame, covariance="independent")
    start, by_x, offset, slope, sd, noise = fit.params
    precisions = np.array([sd**-2, (slope / noise) ** 2])
    expected = precisions @ [start + by_x * frame.x, (frame["copy"] - offset) / slope] / precisions.sum()
    assert fit.predict(given="observed").pay.to_numpy() == pytest.approx(expected, abs=1e-4)


def test_a_censored_covariate_is_its_observed_value():
    frame = workers(200).assign(
        overtime=lambda own: (3 * own.works - 1 + 4 * own.kids + np.random.default_rng(1).normal(size=200)).clip(
            lower=0
        )
    )
    fit = torchprobit.fit("censored(overtime, lower=0) ~ x + kids; continuous(pay) ~ x + overtime", frame)
    found, params = fit.predict(), fit.params
    expected = params["pay: Intercept"] + params["pay: x"] * frame.x + params["pay: overtime"] * found.overtime
    assert found.pay.to_numpy() == pytest.approx(expected, abs=1e-4)


def instrumented(formula, **options):
    x, z, u, v = np.random.default_rng(0).normal(size=(4, 150))
    frame = pd.DataFrame({"x": x, "z": z, "t": z + u, "income": np.exp(z + u), "steep": 20 * (z + u) + v})
    return torchprobit.fit(formula, frame.assign(q=x + 4 * (frame.t > 1) + u / 2 + v), **options), frame


@pytest.mark.slow
def test_a_step_in_a_covariate_that_is_an_outcome():
    fit, frame = instrumented("continuous(t) ~ z; continuous(q) ~ I(t > 1)")
    start, by_z, base, step, sd = fit.params[:5]
    index = (start + by_z * frame.z - 1) / sd
    assert fit.predict().q.to_numpy() == pytest.approx(base + step * norm.cdf(index), abs=1e-5)
    assert fit.marginal_effects("q", variables="z").estimate.item() == pytest.approx(
        step * by_z / sd * norm.pdf(index).mean(), rel=1e-4
    )


@pytest.mark.slow
def test_a_steep_link_gets_more_nodes():
    fit, frame = instrumented("continuous(t) ~ z; continuous(steep) ~ t", covariance="independent")
    start, by_z, base, slope, sd, noise = fit.params
    expected = norm.cdf((base + slope * (start + by_z * frame.z)) / np.hypot(slope * sd, noise))
    assert fit.probability("steep > 0").to_numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_computed_outcome_is_a_covariate_as_a_column_is(tmp_path):
    logged, frame = instrumented("continuous(log(income)) ~ z; I(q > 1) ~ x + log( income )")
    plain, _ = instrumented("continuous(t) ~ z; I(q > 1) ~ x + t")
    logged.save(tmp_path / "fit")
    assert "I(q > 1): log(income)" in logged.params
    found = torchprobit.load(tmp_path / "fit").predict(frame[["x", "z"]], given="income = 1")
    assert found.to_numpy() == pytest.approx(plain.predict(given="t = 0").to_numpy())
    effects = [fit.marginal_effects("I(q > 1)=1").estimate.to_numpy() for fit in (logged, plain)]
    assert np.sort(effects[0]) == pytest.approx(np.sort(effects[1]), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("continuous(t) ~ z; continuous(q) ~ abs(t)", {}, r"abs\(t\) is not smooth in t"),
        ("continuous(income) ~ z; continuous(q) ~ log(income)", {}, "lets income take any value"),
        (
            "continuous(log(income)) ~ z; continuous(q) ~ income",
            {"given": "income > 1"},
            "q reads income from the table",
        ),
        ("continuous(scale(t)) + continuous(x) ~ z", {"given": "observed"}, r"scale\(t\) depends on other rows"),
        ("I(t > t.mean()) + continuous(x) ~ z", {"given": "observed"}, "depends on other rows"),
    ],
)
def test_an_answer_that_would_be_wrong_is_refused(formula, options, message):
    fit, frame = instrumented(formula)
    with pytest.raises(ProbitError, match=message):
        fit.predict(frame[:5], **options)


def test_events_about_occasions_that_are_numbers():
    frame = WORKERS[:120].assign(id=np.arange(120) // 4, t=np.arange(120) % 4, y=lambda own: own.pay - 20)
    fit = torchprobit.fit("continuous(y) ~ x", frame, id="id", occasion="t")
    expected = norm.cdf(fit.predict()["3"] / fit.params["sd[3]"])
    for event in "3 > 0", {3: "> 0"}, "0 < 3 < 1e9", "0.0 < 3":
        assert fit.probability(event).to_numpy() == pytest.approx(expected)


def test_an_event_reaches_a_limit_that_is_in_single_precision():
    frame = WORKERS.assign(y=WORKERS.x.clip(lower=0.1), floor=0.1).astype("float32")
    fit = torchprobit.fit("censored(y, lower='floor') ~ 1", frame)
    expected = norm.cdf(0.1, *fit.params)
    assert [fit.probability(event)[0] for event in ("y = 0.1", "y > 0.1")] == pytest.approx([expected, 1 - expected])
    assert fit.predict(frame[["x"]], latent=True).y[0] == pytest.approx(fit.params.iloc[0])


@pytest.mark.slow
def test_an_answer_about_two_regimes_together_is_warned_of():
    frame = WORKERS.assign(home=WORKERS.pay.where(WORKERS.works == 0))
    with pytest.warns(torchprobit.UnidentifiedWarning):
        fit = torchprobit.fit("works ~ x + kids; continuous(wage) + continuous(home) ~ x", frame)
    with warnings.catch_warnings(action="error"):
        fit.predict(given="works=1")
    for ask in fit.impute, partial(fit.predict, given="observed"), partial(fit.probability, "wage > 20, home < 20"):
        with pytest.warns(torchprobit.UnidentifiedWarning, match=r"rests on cor\[wage, home\]"):
            ask()


def test_an_average_says_if_it_leaves_rows_out():
    frame = WORKERS.assign(tenure=WORKERS.pay.shift(1, fill_value=20).where(WORKERS.works == 1))
    with pytest.warns(torchprobit.DroppedRowsWarning, match=f"leaves out {(frame.works == 0).sum()} of"):
        torchprobit.fit("works ~ x + kids; continuous(wage) ~ tenure", frame).margins()


@pytest.mark.slow
def test_simulated_responses_have_the_models_moments():
    fit, rows = survey(), SURVEY.frame[SURVEY.frame.cap == 250][:1]
    draws, expected = fit.simulate(rows, n_draws=4000), fit.predict(rows).iloc[0]
    assert (draws.spend.min(), draws.spend.max(), set(draws.health)) == (0, 250, {0, 1, 2})
    for name in "income", "spend", "owns":
        assert draws[name].mean() == pytest.approx(expected[name], abs=4 * draws[name].sem())
    owners = draws.income[draws.owns == 1]
    assert owners.mean() == pytest.approx(fit.predict(rows, given="owns=1").income.item(), abs=4 * owners.sem())


@pytest.mark.slow
def test_imputation_keeps_what_was_seen_and_draws_the_rest_given_that():
    fit, frame = survey(), SURVEY.frame
    draws, expected = fit.impute(n_draws=30), fit.predict(given="observed")
    assert draws.notna().all(axis=None)
    assert draws.loc[7].where(frame[NAMES].notna()).astype(float).equals(frame[NAMES])
    for name in "income", "spend", "owns":
        gaps = (draws[name].unstack("draw").sub(expected[name], axis=0))[frame[name].isna()].mean()
        assert abs(gaps.mean()) < 4 * gaps.sem()
    bands = torchprobit.fit(SURVEY.formula(["band", "owns"]), frame).impute().band
    assert (bands.between(frame.band.fillna(-INF), frame.top.fillna(INF), inclusive="neither")).all()


def test_imputations_differ_by_the_estimates_uncertainty_too():
    frame = pd.DataFrame({"y": [*np.random.default_rng(0).normal(size=50), *[np.nan] * 2000]})
    fit = torchprobit.fit("continuous(y) ~ 1", frame)
    means = fit.impute(n_draws=100).y.unstack("draw")[50:].mean()
    assert means.var() / (fit.bse.iloc[0] ** 2 + fit.sigma.iloc[0, 0] / 2000) == pytest.approx(
        1, abs=4 * np.sqrt(2 / 99)
    )


@pytest.mark.parametrize("options", [{"occasion": "t"}, {}])
def test_a_members_mean_given_the_rest_of_its_group(options):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(160) // 4, "t": np.arange(160) % 4})
    frame["y"] = 50 + 3 * rng.normal(size=40)[frame.id] + 2 * rng.normal(size=160)
    fit = torchprobit.fit("continuous(y) ~ 1", frame, id="id", covariance="exchangeable", **options)
    mean, _, rho = fit.params
    others = (frame.y - mean).groupby(frame.id).transform("sum") - (frame.y - mean)
    assert fit.predict(given="observed").to_numpy().ravel() == pytest.approx(mean + rho / (1 + 2 * rho) * others)


def test_factor_scores_of_continuous_items_are_a_regression():
    frame = Survey(missing=0).frame.assign(spend=lambda own: own.spend + own.health)
    fit = torchprobit.fit(
        "continuous(income) + continuous(share) + continuous(spend) ~ 1", frame, covariance="factor", factors=1
    )
    scales, loadings = np.sqrt(np.diag(fit.sigma)), fit.loadings.to_numpy()
    slopes = np.linalg.solve(fit.sigma / np.outer(scales, scales), loadings)
    means, sd = fit.factor_scores(return_sd=True)
    assert means.to_numpy() == pytest.approx(
        ((frame[fit.sigma.index] - fit.params[:3].to_numpy()) / scales).to_numpy() @ slopes
    )
    assert sd.to_numpy() == pytest.approx(np.sqrt(1 - loadings.T @ slopes).item())


def test_the_summary_patterns_and_plots():
    fit = survey()
    assert "4 outcomes (continuous, censored, ordinal, binary)" in fit.summary()
    assert all(name in fit.summary() for name in ("sd[income]", "sd[spend]", "cor[income, owns]"))
    counts = fit.pattern_counts()
    assert counts.observed.sum() == pytest.approx(counts.expected.sum()) == len(SURVEY.frame.dropna(subset=NAMES[2:]))
    assert fit.plot("margins", variable="x", event="spend").get_supylabel().startswith("expected value")
    for kind in "coefficients", "correlations", "patterns":
        assert fit.plot(kind).axes


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.probability("income"), "compares income with a number"),
        (lambda fit: fit.probability("any"), "for binary outcomes"),
        (lambda fit: fit.probability({"income": "high"}), "income is measured"),
        (lambda fit: fit.probability("incme > 3"), "such as .*`income > 0`"),
        (lambda fit: fit.predict(latent="yes"), "latent must be true or false"),
    ],
)
def test_a_question_that_has_no_meaning_is_refused(ask, message):
    with pytest.raises(ProbitError, match=message):
        ask(survey())
