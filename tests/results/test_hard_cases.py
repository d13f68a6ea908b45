"""Tables on which maximum likelihood is in trouble, or on which a careless fit would be."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from exact import gradient, hard_orthant_log_probs, hessian, symmetric
from models import Survey, Trips
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

import torchprobit
from torchprobit import ProbitError, fit
from torchprobit.model import Parameters
from torchprobit.training import Accelerated, MonteCarloEM

pytestmark = pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
PARTICLES = Accelerated(quadrature=False)


def kinds(result):
    return [warning.kind for warning in result.warnings]


def maximise(function, start):
    """The maximum and its standard errors, for a function whose last argument is a correlation."""
    bounds = [(None, None)] * (len(start) - 1) + [(-0.99, 0.99)]
    point = minimize(lambda v: -function(v), start, bounds=bounds, method="SLSQP", tol=1e-13).x
    return point, np.sqrt(np.diag(np.linalg.inv(-hessian(function, point))))


def pair_logliks(first, second, rho, responses):
    means = np.column_stack([first, second])
    return hard_orthant_log_probs(means, symmetric([rho], 2, 2), responses.to_numpy(dtype=float))


@pytest.fixture(scope="module")
def sites():
    rng, n = np.random.default_rng(0), 300
    x, habitat = rng.normal(size=n), rng.choice(["field", "marsh", "wood"], n)
    latent = np.outer(x, [0.6, -0.4]) + rng.multivariate_normal([0.2, -0.3], symmetric([0.5], 2, 2), n)
    return pd.DataFrame({"a": latent[:, 0] > 0, "b": latent[:, 1] > 0, "x": x, "habitat": habitat, "g": np.arange(n)})


@pytest.fixture(scope="module")
def separated(sites):
    """`a` is at every marsh, and the limit of the likelihood as that coefficient grows."""
    table, marsh = sites.assign(a=sites.a | (sites.habitat == "marsh")), 1.0 * (sites.habitat == "marsh")
    wood, seen = 1.0 * (table.habitat == "wood"), table[["a", "b"]].astype(float)
    seen.loc[marsh == 1, "a"] = np.nan

    def limit(v):
        first, second = v[0] + v[1] * table.x + v[2] * wood, v[3] + v[4] * table.x + v[5] * marsh + v[6] * wood
        return pair_logliks(first, second, v[7], seen).sum()

    return table, limit, *maximise(limit, np.zeros(8))


@pytest.mark.parametrize(
    ("options", "noise"),
    [({}, 1e-4), ({"method": PARTICLES}, 0.01), ({"method": MonteCarloEM(particles=128), "sampler": "ghk"}, 0.01)],
    ids=["exact", "particles", "em"],
)
def test_separation_gives_the_supremum_and_the_other_estimates(separated, options, noise):
    table, limit, point, se = separated
    result, term = fit("a + b ~ x + habitat", table, **options), "a: habitat[T.marsh]"
    assert (result.converged, kinds(result), result.diverging) == (False, ["separation"], [term])
    assert "habitat[T.marsh]" in str(result.warnings[0])
    assert 'prior="weak"' in str(result.warnings[0])
    assert result.llf == pytest.approx(limit(point), abs=4 * result.llf_mc_se + 8 * (4 * noise) ** 2 / 2)
    assert (abs(result.params.drop(term) - point) < 4 * noise * se).all()
    assert result.bse.drop(term).to_numpy() == pytest.approx(se, rel=4 * noise + 1e-3)
    assert np.isnan(result.bse[term])
    assert "diverges" in next(line for line in result.summary().splitlines() if term in line)


def test_answers_stay_right_under_separation(separated, tmp_path):
    table, limit, point, se = separated
    fit("a + b ~ x + habitat", table).save(tmp_path / "fit.json")
    result, marsh = torchprobit.load(tmp_path / "fit.json"), table.habitat == "marsh"
    expected = ndtr(point[0] + point[1] * table.x + point[2] * (table.habitat == "wood")).where(~marsh, 1)
    assert result.predict()["a"].to_numpy() == pytest.approx(expected, abs=1e-4)
    apart = -minimize(lambda v: -limit([*v, 0]), point[:-1]).fun
    assert result.independence.statistic == pytest.approx(2 * (limit(point) - apart), abs=1e-4)
    assert result.wald_test("a: x = 0").statistic == pytest.approx((point[1] / se[1]) ** 2, rel=1e-3)
    assert result.marginal_effects().se.notna().all()
    with pytest.raises(ProbitError, match="standard error"):
        result.wald_test("a: habitat[T.marsh] = 0")


def test_complete_separation_leaves_the_other_outcome_its_own_probit(sites):
    result = fit("a + b ~ x", sites.assign(a=sites.x > 0.3))
    alone = sm.Probit(sites.b, sm.add_constant(sites.x)).fit(disp=0)
    assert result.diverging == ["a: Intercept", "a: x"]
    assert result.llf == pytest.approx(alone.llf, abs=1e-6)
    assert result.bse[2:4].to_numpy() == pytest.approx(alone.bse.to_numpy(), rel=1e-4)
    assert result.predict()["a"].to_numpy() == pytest.approx(1.0 * (sites.x > 0.3), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("n_constant", [0, 5])
def test_among_many_levels_only_the_separated_rows_meet_a_linear_program(n_constant, monkeypatch):
    rng, n, sizes, solve = np.random.default_rng(0), 4200, [], scipy.optimize.linprog
    level, x = np.arange(n) % 70, rng.normal(size=n)
    table = pd.DataFrame(x[:, None] / 2 + rng.normal(size=(n, 2)) > 0, columns=["a", "b"]).assign(x=x, level=level)
    table.loc[level >= 70 - n_constant, "a"] = True
    monkeypatch.setattr(
        scipy.optimize, "linprog", lambda gain, **given: sizes.append(len(gain)) or solve(gain, **given)
    )
    result = fit("a + b ~ x + C(level)", table, covariance="independent")
    assert result.diverging == [f"a: C(level)[T.{70 - k}]" for k in range(n_constant, 0, -1)]
    assert max(sizes, default=1) == n_constant + 1
    for outcome, rows in ("a", table[level < 70 - n_constant]), ("b", table):
        alone = sm.Probit.from_formula(f"I(1 * {outcome}) ~ x + C(level)", rows).fit(disp=0)
        found = result.params[f"{outcome}: x"], result.bse[f"{outcome}: x"]
        assert found == pytest.approx((alone.params["x"], alone.bse["x"]), rel=1e-5)


def test_many_covariates_give_the_information_that_few_do(sites, monkeypatch):
    for formula in "a + b ~ x + habitat", "a ~ x; b ~ x + habitat":
        usual = fit(formula, sites)
        with monkeypatch.context() as patch:
            patch.setattr("torchprobit.model.design.MANY_COVARIATES", 1)
            assert fit(formula, sites).cov_params().to_numpy() == pytest.approx(
                usual.cov_params().to_numpy(), abs=1e-10
            )


def test_separation_in_an_ordinal_outcome():
    model = Survey()
    flag = (model.frame.grade == "top") & (model.frame.index % 3 == 0)
    result = fit("grade ~ x + flag; y ~ x", model.frame.assign(flag=1 * flag), **model.options)
    limit = fit(model.formula, model.frame.assign(grade=model.frame.grade.mask(flag)), **model.options)
    assert (result.diverging, result.llf) == (["grade: flag"], pytest.approx(limit.llf, abs=1e-6))
    assert result.bse.dropna().to_numpy() == pytest.approx(limit.bse.to_numpy(), rel=1e-4)


@pytest.mark.parametrize("method", ["accelerated", PARTICLES], ids=["exact", "particles"])
@pytest.mark.parametrize("power", [2, 3])
def test_a_raw_year_and_its_powers_fit_as_the_centred_ones_do(sites, method, power):
    formula = "a + b ~ year" + "".join(f" + I(year ** {k})" for k in range(2, power + 1))
    years = (5 * sites.x).round()
    raw, centred = fit(formula, sites.assign(year=years + 2010), method=method), fit(formula, sites.assign(year=years))
    same, noise = [power, 2 * power + 1, -1], 4 * raw.mc_error + 1e-4
    assert (raw.converged, raw.warnings) == (True, [])
    assert (abs(raw.params - centred.params) < noise * centred.bse).iloc[same].all()
    assert raw.bse.iloc[same].to_numpy() == pytest.approx(centred.bse.iloc[same].to_numpy(), rel=noise)
    assert raw.predict().to_numpy() == pytest.approx(centred.predict().to_numpy(), abs=noise / 10)


@pytest.mark.parametrize("method", ["accelerated", PARTICLES], ids=["exact", "particles"])
def test_weights_that_sum_to_1_change_no_verdict(sites, method):
    shares, plain = fit("a + b ~ x", sites.assign(w=1 / 300), weights="w", method=method), fit("a + b ~ x", sites)
    assert (shares.converged, shares.warnings) == (True, [])
    assert (abs(shares.params - plain.params) < (4 * shares.mc_error + 1e-6) * plain.bse).all()


RARE = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "n": [19_700, 130, 150, 20]})


def rare_maximum():
    return maximise(lambda v: RARE.n @ pair_logliks([v[0]] * 4, [v[1]] * 4, v[2], RARE[["a", "b"]]), [-2.4, -2.4, 0.5])


def test_rare_outcomes_are_exact():
    result, (point, se) = fit("a + b ~ 1", RARE, weights="n"), rare_maximum()
    assert result.converged
    assert result.params.iloc[:2].to_numpy() == pytest.approx(ndtri([170 / 20_000, 150 / 20_000]), abs=1e-7)
    assert result.params.iloc[2] == pytest.approx(point[2], abs=1e-5)
    assert result.bse.to_numpy() == pytest.approx(se, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["smc", "gibbs"])
def test_em_does_not_mistake_slow_steps_for_convergence(sampler):
    method = MonteCarloEM(particles=32, max_iterations=40, reduction_iterations=5)
    result = fit("a + b ~ 1", RARE, weights="n", method=method, sampler=sampler, start="independent")
    point, se = rare_maximum()
    assert (abs(result.params - point) / se).max() > 1
    assert (result.converged, kinds(result)) == (False, ["not_converged"])
    assert result.mc_error > 1


def test_the_mc_error_of_em_is_its_distance_from_the_maximum(sites):
    result, exact = fit("a + b ~ x", sites, method=MonteCarloEM(particles=64)), fit("a + b ~ x", sites)
    assert result.converged
    assert result.mc_error == pytest.approx((abs(result.params - exact.params) / exact.bse).max(), rel=0.05)


@pytest.mark.parametrize("method", ["accelerated", PARTICLES], ids=["exact", "particles"])
def test_the_weak_prior_is_the_penalty_that_the_manual_states(separated, method):
    table = separated[0].assign(x=1000 * separated[0].x, marsh=7.0 * (separated[0].habitat == "marsh"), w=1)
    table.loc[table.x > 0, "w"] = 3
    spread = np.sqrt(np.cov(table.x, fweights=table.w, ddof=0))
    columns = np.column_stack([np.ones(300), table.x / spread, table.marsh / 7])

    def loglik(v):
        return table.w @ pair_logliks(columns @ v[:3], columns @ v[3:6], v[6], table[["a", "b"]])

    point, se = maximise(lambda v: loglik(v) + np.log(1 - v[6] ** 2) - (v[[1, 2, 4, 5]] ** 2).sum() / 12.5, np.zeros(7))
    result = fit("a + b ~ x + marsh", table, weights="w", prior="weak", method=method)
    units, noise = np.array([1, spread, 7, 1, spread, 7, 1]), 4 * result.mc_error + 1e-3
    assert (result.converged, result.warnings, result.prior) == (True, [], "weak")
    assert (abs(result.params * units - point) < noise * se).all()
    assert (result.bse * units).to_numpy() == pytest.approx(se, rel=noise)
    assert result.llf == pytest.approx(loglik(result.params.to_numpy() * units), abs=4 * result.llf_mc_se + 1e-6)
    assert "weak prior" in result.summary()
    assert result.independence.kind == "wald"
    with pytest.raises(ProbitError, match="prior"):
        result.lr_test(fit("a + b ~ x", table, weights="w", prior="weak"))


@pytest.mark.parametrize("model", [Survey(), Survey(dof=4), Trips()], ids=["ordinal", "student", "choice"])
def test_the_weak_prior_with_other_responses(model):
    result = fit(model.formula, model.frame, prior="weak", **model.options)

    def penalised(v):
        if not isinstance(model, Trips):
            spreads = [model.frame.x[model.frame[name].notna()].std(ddof=0) for name in ("grade", "y")]
            return model.loglik(v) + np.log(1 - v[6] ** 2) - ((v[[0, 2]] * spreads / 2.5) ** 2).sum() / 2
        # The covariates' part in the utilities, less what each chooser and each mode have in common.
        rows, scale = model.frame, (2 + v[6] + (2 + v[6] - 2 * v[5])) / 6
        dummies = pd.get_dummies(rows["mode"], dtype=float).assign(u=model.utilities(v, model.cost)[model.offered])
        centred = dummies - dummies.groupby(rows.person).transform("mean")
        left = centred.u - centred.iloc[:, :3] @ np.linalg.lstsq(centred.iloc[:, :3], centred.u, rcond=None)[0]
        variance = 2 * (left**2).sum() / (len(rows) - 500)
        return model.loglik(v) + np.log((2 * v[6] - v[5] ** 2) / scale**2) - variance / (2 * scale * 2.5**2)

    step = result.cov_params() @ gradient(penalised, result.params.to_numpy())
    assert result.converged
    assert (abs(step) < (4 * result.mc_error + 1e-3) * result.bse).all()


@pytest.mark.parametrize("covariance", ["exchangeable", "ar1"])
def test_the_weak_prior_with_a_pattern(panel, covariance):
    def penalised(v):
        entries = [v[2], v[2] ** (1 + (covariance == "ar1")), v[2]]
        log_det = np.linalg.slogdet(symmetric(entries, 3, 3))[1]
        return panel.loglik([*v[:2], *entries], 3) + log_det - (v[1] * panel.x.std() / 2.5) ** 2 / 2

    result = fit(panel.formula, panel.frame, id="id", occasion="t", covariance=covariance, prior="weak")
    point = minimize(lambda v: -penalised(v), np.zeros(3), bounds=[(-2, 2), (-2, 2), (-0.4, 0.9)], tol=1e-12).x
    assert (abs(result.params - point) < 1e-3 * result.bse).all()


def test_a_correlation_at_the_boundary_has_no_error_and_the_warning_names_the_prior(sites):
    result = fit("a + b ~ 1", sites.assign(b=sites.a & sites.b))
    assert kinds(result) == ["boundary"]
    assert 'prior="weak"' in str(result.warnings[0])
    assert result.bse.isna().tolist() == [False, False, True]


def test_sample_selection_keeps_every_row(sites):
    amount = np.random.default_rng(1).normal(size=300)
    table = sites.assign(b=sites.b.astype(float).where(sites.a), amount=np.where(sites.a, amount, np.nan))

    def loglik(v):
        return pair_logliks(v[0] + v[1] * table.x, v[2] + v[3] * amount, v[4], table[["a", "b"]]).sum()

    result, (point, se) = fit("a ~ x; b ~ amount", table), maximise(loglik, np.zeros(5))
    assert (result.converged, result.warnings, result.nobs) == (True, [], 300)
    assert (abs(result.params - point) < 1e-3 * se).all()
    assert result.bse.to_numpy() == pytest.approx(se, rel=1e-3)
    chosen, first = table[sites.a], point[0] + point[1] * table.x[sites.a]
    both = np.exp(pair_logliks(first, point[2] + point[3] * chosen.amount, point[4], chosen[["a", "a"]]))
    assert result.probability({"b": 1}, chosen, given={"a": 1}).to_numpy() == pytest.approx(
        both / ndtr(first), abs=1e-4
    )
    assert result.predict().isna().sum().tolist() == [0, (~sites.a).sum()]


@pytest.mark.parametrize("formula", ["a ~ b; b ~ a", "a ~ x + c; b ~ a; c ~ I(b * x)"])
def test_a_cycle_is_refused(sites, formula):
    with pytest.raises(ProbitError, match="cycle"):
        fit(formula, sites.assign(c=sites.x > 0))


def test_robust_errors_of_a_fit_cut_short_have_the_observed_information_as_their_bread(sites):
    table = sites.assign(x=sites.x**3)  # A wrong model, in which the two informations differ.
    start = Parameters([0, 0, 0, 0], np.eye(2))
    result = fit("a + b ~ x", table, se="robust", method=Accelerated(max_iterations=1), start=start)

    def rows(v):
        return pair_logliks(v[0] + v[1] * table.x, v[2] + v[3] * table.x, v[4], table[["a", "b"]])

    point = result.params.to_numpy()
    bread, scores = np.linalg.inv(hessian(lambda v: rows(v).sum(), point, 1e-4)), gradient(rows, point)
    assert not result.converged
    assert result.bse.to_numpy() == pytest.approx(np.sqrt(np.diag(bread @ scores @ scores.T @ bread)), rel=1e-3)


@pytest.mark.parametrize(("count", "expected"), [(5, ["few_clusters"]), (6, [])])
def test_few_clusters(sites, count, expected):
    assert kinds(fit("a + b ~ x", sites.assign(g=sites.g % count), cluster="g")) == expected


@pytest.mark.parametrize("option", ["cluster", "sampling_weights"])
def test_a_result_json_remembers_that_it_has_no_likelihood_ratio(sites, option, tmp_path):
    loaded = []
    for formula in "a + b ~ x", "a + b ~ 1":
        document = fit(formula, sites.assign(g=1 + sites.g % 40), **{option: "g"}).to_dict()
        (tmp_path / "result.json").write_text(json.dumps(document))
        loaded.append(torchprobit.load(tmp_path / "result.json"))
    with pytest.raises(ProbitError, match=r"cluster|weight"):
        loaded[0].lr_test(loaded[1])
    assert ("pseudo-likelihood" in loaded[0].summary()) == (option == "sampling_weights")


def test_fishers_intervals_survive_rounding_in_a_variance(sites):
    result = fit("a + b ~ x", sites)
    rho, se = result.params.iloc[-1], result.bse.iloc[-1]
    result.sigma.iloc[0, 0] = 1 + 2e-16 * 2
    assert result.conf_int().upper.iloc[-1] == pytest.approx(np.tanh(np.arctanh(rho) + 1.959964 * se / (1 - rho**2)))
