"""A fit reports only what its data support, and sparse tables go through."""

import numpy as np
import pandas as pd
import pytest
from exact import gradient, hard_orthant_log_probs, hessian
from models import Survey, Trips
from scipy.optimize import brentq, minimize
from scipy.special import log_ndtr, ndtr
from scipy.stats import chi2, norm

import torchprobit
from torchprobit import BoundaryWarning, CollinearWarning, ProbitError, SeparationWarning, fit
from torchprobit.estimator import MultivariateProbit, log_likelihood
from torchprobit.inference import sandwich
from torchprobit.training import Accelerated

pytestmark = pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")


@pytest.fixture(scope="module")
def booklets():
    """Group A was never given b, and no row has both g = C and h = 1."""
    rng, n = np.random.default_rng(0), 600
    frame = pd.DataFrame({"g": np.repeat([*"ABC"], n // 3), "x": rng.normal(size=n), "h": rng.integers(2, size=n)})
    frame.loc[frame.g == "C", "h"] = 0
    latent = 0.5 * frame.x.to_numpy()[:, None] + rng.normal(size=(n, 1)) + rng.normal(size=(n, 2))
    grade = np.digitize(latent[:, 1], [-0.5, 0.7])
    return frame.assign(a=1.0 * (latent[:, 0] > 0), b=np.where(frame.g == "A", np.nan, latent[:, 1] > 0), grade=grade)


@pytest.mark.parametrize("order", ["ABC", "CBA", "BAC"])
def test_a_group_that_never_answered_has_no_prediction_margin_or_effect(booklets, order, tmp_path):
    with pytest.warns(CollinearWarning, match="for b:"):
        fit("a + b ~ x + g", booklets, levels={"g": [*order]}).save(tmp_path / "fit")
    result, plain = torchprobit.load(tmp_path / "fit"), fit("a ~ x + g; b ~ x + g", booklets)
    with pytest.warns(CollinearWarning, match="200 of 600 rows have NaN for b"):
        predicted = result.predict()
    assert predicted.to_numpy() == pytest.approx(plain.predict().to_numpy(), abs=1e-6, nan_ok=True)
    for answer in result.probability("all"), result.simulate().b, result.predict(given="observed").b:
        assert answer.isna().equals(booklets.g == "A")
    with pytest.warns(CollinearWarning, match="Averages for b are NaN"):
        margins = result.margins(by="g").set_index(["event", "by g"])
    assert margins.index[margins.isna().all(axis=1)].tolist() == [("b", "A")]
    assert result.margins().estimate.isna().tolist() == [False, True]
    answered = booklets[booklets.g != "A"]
    known, unknown = (result.marginal_effects("b=1", answered, variables={"g": (first, "C")}) for first in "BA")
    assert (known.se.item() > 0, unknown[["estimate", "se"]].isna().all(axis=None)) == (True, True)


def test_a_hypothesis_is_tested_only_as_far_as_the_data_reach(booklets):
    result, plain = fit("a + b ~ x + g", booklets), fit("a ~ x + g; b ~ x + g", booklets)
    whole, same = result.wald_test("g"), plain.wald_test("g")
    assert (whole.df, whole.statistic) == (3, pytest.approx(same.statistic))
    assert result.wald_test("b: Intercept + b: g[T.B] = 0").statistic == pytest.approx(
        plain.wald_test("b: Intercept = 0").statistic
    )
    with pytest.warns(CollinearWarning, match="The test is NaN"):
        assert np.isnan(result.wald_test("b: g[T.B] = 0").pvalue)


@pytest.mark.parametrize(("left", "options"), [("a", {}), ("grade", {"response": "ordinal"}), ("a", {"prior": "weak"})])
def test_an_empty_cell_of_an_interaction_is_not_predicted(booklets, left, options):
    result, cells = fit(f"{left} ~ g * h", booklets, **options), pd.DataFrame({"g": [*"AACC"], "h": [0, 1, 0, 1]})
    assert result.predict(cells).isna().all(axis=1).tolist() == [False, False, False, True]
    assert result.predict().notna().all(axis=None)
    assert result.wald_test("g:h").df == 1
    assert result.marginal_effects(variables="h", by="g").groupby("by g").estimate.count()["C"] == 0


def test_covariates_that_move_together_have_no_effects_or_tests_of_their_own(booklets):
    result = fit("a ~ x + twice + h", booklets.assign(twice=2 * booklets.x))
    assert result.marginal_effects().set_index("variable").estimate.isna().to_dict() == {
        "h": False,
        "twice": True,
        "x": True,
    }
    assert np.isnan([result.wald_test(text).pvalue for text in ("x", "h")]).tolist() == [True, False]
    assert result.predict(pd.DataFrame({"x": 50.0, "twice": [100.0, 100.01], "h": 0})).a.isna().tolist() == [
        False,
        True,
    ]


def test_a_relation_between_large_numbers_is_held_to_the_second(booklets):
    rng = np.random.default_rng(0)
    frame = booklets.assign(start=1_700_000_000 + rng.integers(600, size=600), span=rng.integers(1, 10, 600))
    frame = frame.assign(end=frame.start + frame.span)
    for right in "start + span + end", "start + end + span":
        result = fit(f"a ~ {right}", frame)
        assert result.marginal_effects().estimate.isna().all()
        assert (result.predict().a.notna() & result.predict(frame.assign(end=frame.end + 1)).a.isna()).all()


def test_an_outcome_that_is_seen_only_after_another_is_predicted_only_then(booklets):
    result = fit("a ~ x + h; b ~ x + a", booklets.assign(b=booklets.b.where(booklets.a == 1)))
    assert result.predict().isna().mean().tolist() == [0, 1]
    assert result.probability("b=1", given="a=1").notna().all()
    assert (drawn := result.simulate()).b.isna().equals(drawn.a == 0)
    assert result.predict(given="observed").a.isna().equals((booklets.a == 1) & booklets.b.notna())


def test_a_long_table_and_a_choice_keep_their_null_spaces(booklets):
    long = booklets.assign(id=np.arange(600) % 200, t=np.arange(600) // 200)
    result = fit("a ~ C(t) * h", long, id="id", occasion="t", covariance="exchangeable")
    assert result.predict(long.assign(h=1)).isna().mean().tolist() == [0, 0, 1]
    trips = Trips()
    result = fit("chosen ~ cost + income", trips.frame, **trips.options)
    assert result.predict().notna().all(axis=None)
    assert result.marginal_effects().groupby("variable").estimate.count().filter(like="income").sum() == 0


def test_constant_outcomes_are_refused_together_or_fitted_under_the_prior(booklets, tmp_path):
    frame = booklets.assign(tern=0, gull="yes", x=booklets.x + 50)
    with pytest.raises(ProbitError, match=r"'tern' is always 0, 'gull' is always yes, so they .* prior=\"weak\""):
        fit("a + tern + gull ~ x", frame)
    with pytest.raises(ProbitError, match="'kind' is always cat"):
        fit("a + tern + kind ~ x", frame.assign(kind="cat"), prior="weak")
    with pytest.warns(SeparationWarning, match="never vary.*: tern, gull"):
        result = fit("a + tern + gull ~ x", frame, prior="weak", covariance="independent")
    # With a slope of zero, the mean index m maximises n log Phi(-m) - (m / 2.5)^2 / 2.
    index = brentq(lambda m: 600 * np.exp(norm.logpdf(m) - log_ndtr(-m)) + m / 2.5**2, -6, 0)
    result.save(tmp_path / "fit")
    predicted = torchprobit.load(tmp_path / "fit").predict()
    assert (result.converged, len(result.warnings)) == (True, 1)
    assert [predicted.tern.mean(), 1 - predicted.gull.mean()] == pytest.approx([ndtr(index)] * 2, rel=1e-3)
    assert np.isfinite(np.log(result.probability("observed", frame.assign(tern=1, gull="no")))).all()


@pytest.mark.parametrize("options", [{}, {"covariance": "factor", "factors": 1}])
def test_a_fold_in_which_a_label_never_occurs_is_scored(booklets, options):
    labels = np.column_stack([booklets.a, booklets.grade > 0, booklets.grade > 1, booklets.index == 599])
    labels[:, 2] = np.roll(labels[:, 2], 1)
    model = MultivariateProbit(prior="weak", **options).fit(booklets[["x"]][:400], labels[:400])
    assert model.result_.converged
    assert 0 < model.predict_proba(booklets[["x"]])[:, 3].mean() < 1 / 400
    assert np.isfinite(log_likelihood(model, booklets[["x"]][400:], labels[400:]))


def test_an_alternative_that_nobody_chose_has_a_small_chance_under_the_prior():
    trips = Trips()
    frame, shares = trips.frame[trips.frame.person.isin(np.flatnonzero(trips.chosen != 1))], []
    for order in ["walk", "bus", "car"], ["bus", "car", "walk"]:
        with pytest.warns(SeparationWarning, match="chosen=bus"):
            result = fit(trips.formula, frame, prior="weak", levels=order, **trips.options)
        assert result.converged
        shares.append(result.predict().bus.mean())
    assert 0 < shares[0] == pytest.approx(shares[1], rel=1e-4)
    assert shares[0] < 3 / result.nobs


@pytest.mark.parametrize("seen", [[0, 1, 2], [0, 2]])
def test_a_declared_category_that_never_occurs_has_no_chance(booklets, seen, tmp_path):
    frame, names = booklets[booklets.grade.isin(seen)], ["none", "low", "mid", "high", "top"]
    frame = frame.assign(word=frame.grade.map({0: "low", 1: "mid", 2: "top"}))
    fit("word + a ~ x", frame, response="ordinal", levels={"word": names}).save(tmp_path / "fit")
    result, plain = torchprobit.load(tmp_path / "fit"), fit("grade + a ~ x", frame, response="ordinal")
    predicted = result.predict()
    assert (result.llf, result.warnings) == (pytest.approx(plain.llf), [])
    assert "word is never none or" in result.summary()
    assert predicted.columns.tolist() == [*(f"word={name}" for name in names), "a"]
    assert predicted["word=top"].to_numpy() == pytest.approx(plain.probability("grade=2").to_numpy())
    assert predicted.iloc[:, :5].sum(axis=1).to_numpy() == pytest.approx(1)
    assert not result.probability("word=high").any()
    with pytest.raises(ProbitError, match="never have word = high"):
        result.probability("observed", frame.assign(word="high"))


class Singular:
    """Three outcomes whose latent values add up to zero, so that they are never all alike."""

    def __init__(self, n=400):
        rng = np.random.default_rng(2)
        noise = rng.normal(size=(n, 3))
        self.x = rng.normal(size=n)
        latent = (noise - noise.mean(1, keepdims=True)) * 1.5**0.5 + self.x[:, None] * [0.5, -0.5, 0]
        self.y = 1.0 * (latent > 0)
        self.frame = pd.DataFrame(self.y, columns=[*"abc"]).assign(x=self.x)

    def on_the_boundary(self, point):
        """Three unit vectors in a plane, at two angles from the first."""
        means = point[:6:2] + self.x[:, None] * point[1:6:2]
        angles = np.array([0, *point[6:]])
        sigma = np.cos(angles[:, None] - angles) * (1 - 1e-5) + 1e-5 * np.eye(3)
        return hard_orthant_log_probs(means, sigma, self.y).sum()


@pytest.mark.slow
def test_errors_at_a_singular_sigma_are_those_of_the_model_that_is_singular():
    case = Singular()
    with pytest.warns(BoundaryWarning, match="singular"):
        result = fit("a + b + c ~ x", case.frame)
    point = np.array([*result.params[:6], *np.arccos(result.params[6:8]) * [1, -1]])
    covariance = np.linalg.inv(-hessian(case.on_the_boundary, point, 3e-3))
    se = np.sqrt(covariance.diagonal())
    assert (result.se_kind, result.independence.kind) == ("observed", "likelihood_ratio")
    assert (abs(covariance @ gradient(case.on_the_boundary, point)) < 0.05 * se).all()
    assert result.bse[:6].to_numpy() == pytest.approx(se[:6], rel=0.02)
    assert fit("a + b + c ~ x", case.frame, se="robust").bse[:6].to_numpy() == pytest.approx(se[:6], rel=0.2)
    with pytest.raises(ProbitError, match="needs standard errors"):
        result.wald_test("sigma[a, b] = 0")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"covariance": "factor", "factors": 2}])
def test_a_boundary_and_separation_leave_the_other_errors_of_a_sparse_table(options):
    rng, p = np.random.default_rng(0), 10
    x, factors = rng.normal(size=250), rng.normal(size=(250, 2))
    loadings = rng.normal(size=(2, p))
    latent = factors @ (0.85 * loadings / np.linalg.norm(loadings, axis=0)) + 0.53 * rng.normal(size=(250, p))
    frame = pd.DataFrame(1 * (latent + 0.3 * x[:, None] > 1)).add_prefix("y").assign(x=x, g=np.arange(250) < 20)
    frame = frame.assign(y0=frame.y0 & ~frame.g, y1=frame.y1 | frame.y2, y3=frame.y2)
    result, alone = fit("y* ~ x + g", frame, **options), fit("y* ~ x + g", frame, covariance="independent")
    ratios = (result.bse / alone.bse)[alone.params.index].drop(result.diverging)
    assert ({"boundary", "separation"} <= {each.kind for each in result.warnings}, result.se_kind) == (True, "observed")
    # Where outcomes share their covariates, a joint fit is about as precise as each one's own. Few rows inform g.
    assert ratios.notna().all()
    assert ratios.filter(regex="Intercept|x").between(0.85, 1.15).all()


def test_with_factors_only_the_errors_that_the_warnings_name_are_missing():
    """Here the observed information is not positive definite."""
    rng, n, p = np.random.default_rng(25), 60, 12
    rng.choice(3, 3)
    x, g, loadings = rng.normal(size=(n, 2)), rng.choice(4, n, p=[0.4, 0.4, 0.12, 0.08]), rng.normal(size=(3, p))
    loadings *= rng.uniform(0.5, 0.97, p) / np.linalg.norm(loadings, axis=0)
    latent = rng.normal(size=(n, 3)) @ loadings + np.sqrt(1 - (loadings**2).sum(0)) * rng.normal(size=(n, p))
    latent += x @ rng.normal(size=(2, p)) * 0.4
    frame = pd.DataFrame(latent > [np.quantile(own, rng.uniform(0.6, 0.95)) for own in latent.T]).add_prefix("y")
    result = fit("y* ~ a + b + C(g)", frame.assign(a=x[:, 0], b=x[:, 1], g=g), covariance="factor", factors=3)
    errors = result.bse[: len(result.terms)]
    assert {each.kind for each in result.warnings} == {"boundary", "separation"}
    assert errors.index[errors.isna()].tolist() == result.diverging


@pytest.mark.slow
def test_a_singular_choice_is_a_boundary_with_any_base():
    rng, n = np.random.default_rng(1), 300
    cost = rng.normal(size=(n, 3))
    utilities = -cost + rng.normal(size=(n, 1)) * [1.5, 0, -1]
    frame = pd.DataFrame({"id": np.arange(n).repeat(3), "mode": [*"abc"] * n, "cost": cost.ravel()})
    frame["y"] = (utilities == utilities.max(1, keepdims=True)).ravel()
    options = {"id": "id", "occasion": "mode", "response": "multinomial"}
    one, other = (fit("y ~ cost", frame, levels=[*order], **options) for order in ("abc", "cba"))
    null = fit("y ~ cost", frame, covariance="independent", **options)
    for result in one, other:
        assert ([each.kind for each in result.warnings], result.llf) == (["boundary"], pytest.approx(one.llf, abs=2e-3))
        assert result.independence.statistic == pytest.approx(2 * (result.llf - null.llf), abs=1e-3)
        assert (result.margins().se > 0).all()
    assert fit("y ~ cost", frame.assign(town=frame.id % 50), cluster="town", **options).independence is None


def test_a_student_t_and_free_variances_are_tested_by_likelihood_ratio(panel):
    survey = Survey(dof=4)
    result = fit(survey.formula, survey.frame, **survey.options)
    null = minimize(lambda point: -survey.loglik(np.append(point, 0)), result.params.to_numpy()[:-1])
    assert result.independence.kind == "likelihood_ratio"
    assert result.independence.statistic == pytest.approx(2 * (result.llf + null.fun), abs=4 * 2 * 0.1)

    def apart(point):
        scales = np.exp([0, *point[2:]])
        return log_ndtr((2 * panel.y - 1) * (point[0] + point[1] * panel.x) / scales).sum()

    result = fit(panel.formula, panel.frame, id="id", occasion="t", invariance="first_variance")
    expected = 2 * (result.llf + minimize(lambda point: -apart(point), np.zeros(4)).fun)
    assert (result.independence.df, result.independence.statistic) == (3, pytest.approx(expected, abs=1e-3))


def test_a_null_at_the_end_of_its_range_has_a_mixture_of_chi_squares(tmp_path):
    rng, options = np.random.default_rng(0), {"id": "id", "occasion": "t"}
    frame = pd.DataFrame({"id": np.arange(60).repeat(3), "t": [0, 1, 3] * 60})
    frame["y"] = rng.normal(size=60).repeat(3) / 2 + rng.normal(size=180) > 0
    fit("y ~ 1", frame, covariance="car1", **options).save(tmp_path / "fit")
    result, null = torchprobit.load(tmp_path / "fit"), fit("y ~ 1", frame, covariance="independent", **options)
    expected = chi2.sf(2 * (result.llf - null.llf), 1) / 2
    assert 0.001 < expected < 0.5
    assert [result.independence.pvalue, result.lr_test(null).pvalue] == pytest.approx([expected] * 2)
    assert "one-sided" in result.summary()
    two_sided = fit("y ~ 1", frame, covariance="ar1", **options).independence
    assert two_sided.pvalue == pytest.approx(chi2.sf(two_sided.statistic, 1))


def test_a_sketched_sandwich_is_exact_within_an_outcome_and_close_between_them(monkeypatch):
    rng, p = np.random.default_rng(0), 12
    x = rng.normal(size=1500)
    latent = 0.4 * x[:, None] + rng.normal(size=(1500, 1)) + rng.normal(size=(1500, p))
    frame = pd.DataFrame(latent > 0).add_prefix("y").assign(x=x)
    options = {"covariance": "factor", "factors": 1, "se": "robust", "method": Accelerated()}
    whole = fit("y* ~ x", frame, **options)
    monkeypatch.setattr(sandwich, "MOST_DENSE", 10)
    sketched = fit("y* ~ x", frame, **options)
    assert sandwich.SKETCHED in sketched.notes
    assert sketched.bse.to_numpy() == pytest.approx(whole.bse.to_numpy(), rel=1e-6)
    gaps = ((sketched.cov_params() - whole.cov_params()) / np.outer(whole.bse, whole.bse)).to_numpy()
    assert 0 < gaps.std() < 1.2 / np.sqrt(sandwich.SKETCH)
    assert abs(gaps).max() < 4.5 / np.sqrt(sandwich.SKETCH)
