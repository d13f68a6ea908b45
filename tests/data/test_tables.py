"""Tables through `fit`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from exact import orthant_log_probs
from scipy.optimize import minimize
from scipy.special import log_ndtr

import torchprobit
from torchprobit import ProbitError, fit
from torchprobit.data import coal_miners, simulated
from torchprobit.data.simulate import simulated_sigma

#: Four standard errors of the difference between two fits at the default precision.
NOISE = 4 * 0.01 * 2**0.5


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 300))
    a, b = (np.outer(x, [0.7, -0.4]) + rng.multivariate_normal([0.2, -0.3], [[1, 0.5], [0.5, 1]], 300) > 0).T.astype(
        int
    )
    return pd.DataFrame({"a": a, "b": b, "x": x, "w": w, "g": rng.choice(list("uvw"), 300)})


@pytest.fixture(scope="module")
def plain(frame):
    return fit("a + b ~ x", frame)


def assert_same(result, expected, factors=1):
    assert (np.abs(result.params.to_numpy() * factors - expected.params) / expected.bse).max() < NOISE


def test_one_outcome_agrees_with_statsmodels(frame):
    ours, theirs = fit("a ~ x * C(g)", frame), smf.probit("a ~ x * C(g)", frame).fit(disp=0)
    names = [f"a: {name}" for name in theirs.params.index]
    assert (np.abs(ours.params[names].to_numpy() - theirs.params) / theirs.bse).max() < NOISE
    assert ours.bse[names].to_numpy() == pytest.approx(theirs.bse.to_numpy(), rel=0.01)
    assert ours.llf == pytest.approx(theirs.llf, abs=0.01)


def test_a_formula_for_each_outcome_with_missing_responses(frame):
    seen = frame.index % 4 > 0
    result = fit("a ~ x + w; b ~ x", frame.assign(b=frame.b.where(seen)))

    def loss(v):
        means = np.column_stack([v[0] + v[1] * frame.x + v[2] * frame.w, v[3] + v[4] * frame.x])
        both = orthant_log_probs(means[seen], np.array([[1, v[5]], [v[5], 1]]), frame[["a", "b"]].to_numpy()[seen])
        return -both.sum() - log_ndtr((means[:, 0] * (2 * frame.a - 1))[~seen]).sum()

    exact = minimize(loss, np.zeros(6), bounds=[(None, None)] * 5 + [(-0.9, 0.9)]).x
    assert (np.abs(result.params - exact) / result.bse).max() < NOISE


def test_long_table_in_any_order_with_absent_occasions(panel):
    absent = panel.frame.index % 7 == 0
    blank = fit("y ~ x", panel.frame.assign(y=panel.frame.y.mask(absent)), id="id", occasion="t")
    assert_same(fit("y ~ x", panel.frame[~absent].sample(frac=1, random_state=0), id="id", occasion="t"), blank)


@pytest.mark.parametrize(("no", "yes"), [("No", "YES"), (False, True), ("n", "y"), (1, 2), ("good", "poor")])
@pytest.mark.filterwarnings("ignore:.* counts as 1")
def test_codings(frame, plain, no, yes):
    result = fit("a + b ~ x", frame.assign(a=frame.a.map({0: no, 1: yes})))
    assert_same(result, plain)
    assert (f"{yes} counts as 1" in result.summary()) == (no in (1, "good"))


def test_flipping_an_outcome_and_rescaling_a_covariate(frame, plain):
    assert_same(fit("a + b ~ x", frame.assign(a=1 - frame.a, x=frame.x * 1e6)), plain, [-1, -1e6, 1, 1e6, -1])


def test_counts_are_repeated_rows():
    counts = coal_miners()
    weighted = fit("breathless + wheeze ~ age", counts, weights="count")
    assert weighted.nobs == 18_282
    assert_same(fit("breathless + wheeze ~ age", counts.loc[counts.index.repeat(counts["count"])]), weighted)


def test_simulated_parameters_are_recovered():
    result = fit("y ~ x1 + x2 + x3 + x4 + x5 + x6", simulated(1500, 3), id="id", occasion="t", invariance="projected")
    truth = [1, 0.3, -0.3, 0.2, -0.2, 0.1, -0.1, *simulated_sigma(3)[np.triu_indices(3)][1:]]
    assert (np.abs(result.params - truth) / result.bse).max() < 4


@pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
@pytest.mark.parametrize(
    ("edit", "warning", "names", "converged"),
    [
        (lambda f: f.assign(w=2 * f.x), torchprobit.CollinearWarning, "w", True),
        (lambda f: f.assign(w=f.w.mask(f.index < 7)), torchprobit.DroppedRowsWarning, "7 of 300", True),
        (lambda f: f.assign(a=f.x > 0.2), torchprobit.SeparationWarning, "x", False),
        (lambda f: f.assign(a=f.b), torchprobit.BoundaryWarning, "a and b", False),
        (
            lambda f: f.assign(a=f.a.mask(f.index < 150), b=f.b.mask(f.index >= 150)),
            torchprobit.UnidentifiedWarning,
            "a and b",
            False,
        ),
    ],
)
def test_ill_posed_tables_are_fitted_with_a_warning(frame, edit, warning, names, converged):
    with pytest.warns(warning, match=names):
        assert fit("a + b ~ x + w", edit(frame)).converged == converged


@pytest.mark.parametrize(
    ("edit", "formula", "options", "cause"),
    [
        (lambda f: f.assign(a=1), "a + b ~ x", {}, "'a' is always 1"),
        (lambda f: f, "a + g ~ x", {}, "'g' is not binary"),
        (lambda f: f.assign(years=f.x), "a + b ~ yeers", {}, "Did you mean 'years'"),
        (lambda f: f.assign(x=f.x.astype(object).mask(f.index == 3, "twelve")), "a + b ~ x", {}, "'twelve'"),
        (lambda f: f.assign(x=f.x.mask(f.index == 3, np.inf)), "a + b ~ x", {}, "'x' is infinite"),
        (lambda f: f.assign(x=f.x.map("{:.1f} kg".format).str.strip("-")), "a + b ~ x", {}, "looks numeric"),
        (lambda f: f, "a + b ~ log(x)", {}, "undefined"),
        (lambda f: f[:0], "a + b ~ x", {}, "no rows"),
        (lambda f: f, "a + b ~ x", {"weights": "w"}, "negative"),
        (lambda f: f, "a ~ x", {"id": "g", "occasion": "b"}, "more than one row"),
        (lambda f: f, "a + b", {}, "must have the form"),
        (lambda f: f, "a + b ~ (x", {}, "Cannot read the formula"),
        (lambda f: f, "a + b ~ x", {"sampler": "gibs"}, "Did you mean 'gibbs'"),
    ],
)
def test_refusals_name_the_cause(frame, edit, formula, options, cause):
    with pytest.raises(ProbitError, match=cause):
        fit(formula, edit(frame), **options)


def test_intervals_for_correlations_stay_inside_their_range(frame):
    close = frame.assign(b=frame.a.where(frame.index > 3, 1 - frame.a))[:60]
    result = fit("a + b ~ 1", close)
    assert result.params.iloc[-1] + 3.3 * result.bse.iloc[-1] > 1
    assert result.params.iloc[-1] < result.conf_int(0.001)["upper"].iloc[-1] < 1


def test_names_from_a_file_stay_text(frame, plain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "open('marker', 'w')"
    assert_same(fit(f"a + b ~ `{name}`", frame.rename(columns={"x": name})), plain)
    assert f"a: g[T.{name}]" in fit("a ~ g", frame.replace({"g": {"u": "a", "v": name}})).params
    assert not (tmp_path / "marker").exists()
