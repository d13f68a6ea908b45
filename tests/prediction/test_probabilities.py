from itertools import product

import numpy as np
import pandas as pd
import pytest
from exact import household_means, orthant_log_probs
from scipy import stats

import torchprobit
from torchprobit import DroppedRowsWarning, ProbitError
from torchprobit.prediction import events

PATTERNS = np.array(list(product([0, 1], repeat=3)))


@pytest.fixture(scope="module")
def rows(households):
    return households.iloc[:6]


@pytest.fixture(scope="module")
def exact(household_fit, rows):
    """`[N, 8]` by SciPy."""
    sigma, signs = household_fit.sigma.to_numpy(), 2 * PATTERNS - 1
    laws = [
        stats.multivariate_normal(cov=sigma * np.outer(sign, sign), abseps=1e-7, releps=1e-7, seed=0) for sign in signs
    ]
    means = household_means(household_fit.params.to_numpy(), rows)
    return np.column_stack([law.cdf(means * sign) for law, sign in zip(laws, signs, strict=True)])


def agree(answer, expected):
    found, error = (part.to_numpy() for part in answer)
    assert error.max() < 0.005
    return (abs(found - expected) <= 4 * error + 1e-6).all()


@pytest.mark.slow
def test_marginals_and_patterns_agree_with_scipy(household_fit, rows, exact):
    assert agree(household_fit.predict(rows, return_error=True), exact @ PATTERNS)
    assert agree(household_fit.pattern_probabilities(rows, return_error=True), exact)
    assert household_fit.pattern_probabilities(rows).columns[1] == "y1=0, y2=0, y3=yes"
    own = (4 * rows.y1 + 2 * rows.y2 + (rows.y3 == "yes")).to_numpy()
    assert agree(household_fit.probability("observed", rows, return_error=True), exact[range(6), own])


EVENTS = [
    ("any", PATTERNS.any(1)),
    ("all", PATTERNS.all(1)),
    ("at least 2", PATTERNS.sum(1) >= 2),
    ({"y1": 1, "y3": "no"}, (PATTERNS[:, 0] == 1) & (PATTERNS[:, 2] == 0)),
    ("y2=0, y3=1", (PATTERNS[:, 1] == 0) & (PATTERNS[:, 2] == 1)),
]


@pytest.mark.parametrize(("given", "holds"), [(None, np.ones(8, dtype=bool)), *EVENTS[::2]])
@pytest.mark.parametrize(("event", "inside"), EVENTS)
def test_events_and_conditions(household_fit, rows, exact, event, inside, given, holds):
    answer = household_fit.probability(event, rows, given=given, return_error=True)
    assert agree(answer, exact @ (inside & holds) / (exact @ holds))


def test_a_count_of_too_many_patterns_is_counted_among_particles(household_fit, rows, exact, monkeypatch):
    monkeypatch.setattr(events, "MOST_PATTERNS", 1)
    holds = PATTERNS[:, 0] == 0
    answer = household_fit.probability("at least 2", rows, given="y1=0", return_error=True)
    assert agree(answer, exact @ (holds & (PATTERNS.sum(1) >= 2)) / (exact @ holds))


def test_a_new_table_is_coded_as_the_fitted_one(households):
    frame = households.assign(grade=households.urban + households.y2 + 1)
    fit = torchprobit.fit(
        "y1 + y3 ~ scale(x) + bs(income, df=4) + region + C(grade) + offset(x)", frame, fixed={"y1: scale(x)": 0.2}
    )
    new = (
        frame[frame.region == "west"]
        .iloc[::-9]
        .drop(columns=["y1", "y3"])
        .astype({"grade": float, "region": "category"})
    )
    pd.testing.assert_frame_equal(fit.predict(new), fit.predict().loc[new.index])
    for column, value, cause in (
        ("region", "south", "level of region 'south'"),
        ("grade", 7, "grade '7'"),
        ("x", "tall", "tall"),
    ):
        with pytest.raises(ProbitError, match=cause):
            fit.predict(new.assign(**{column: value}))
    with pytest.raises(ProbitError, match="column 'income'"):
        fit.predict(new.drop(columns="income"))


def test_narrow_integers_dates_and_nullable_flags(households):
    frame = households.assign(
        age=(45 + 10 * households.x).round().astype("int8"),
        day=pd.to_datetime("2020-01-01") + pd.to_timedelta(np.arange(400) % 2, "D"),
        flag=households.urban.astype("boolean"),
    )
    fit = torchprobit.fit("y1 ~ I(age ** 2) + C(day) + C(flag)", frame)
    a, b, c, d = fit.params
    expected = stats.norm.cdf(a + b * frame.age.astype(float) ** 2 + c * (np.arange(400) % 2) + d * households.urban)
    assert fit.predict(frame).y1.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > np.median(x))", "I(income / income.max())"])
def test_a_term_that_depends_on_other_rows_does_not_carry_over(households, term):
    fit = torchprobit.fit(f"y1 ~ {term}", households)
    assert fit.predict().y1.mean() == pytest.approx(households.y1.mean(), abs=0.01)
    for question in lambda: fit.predict(households[:5]), fit.marginal_effects:
        with pytest.raises(ProbitError, match="depends on other rows"):
            question()


def test_offsets_and_fixed_coefficients_enter(households):
    fit = torchprobit.fit("y1 ~ urban + offset(x)", households, fixed={"y1: urban": -0.5})
    expected = stats.norm.cdf(fit.params.iloc[0] - 0.5 * households.urban + households.x)
    assert fit.predict()["y1"].to_numpy() == pytest.approx(expected)


def test_a_row_without_a_covariate_keeps_its_place(household_fit, rows):
    with pytest.warns(DroppedRowsWarning, match="1 of 6"):
        found = household_fit.predict(rows.assign(x=rows.x.where(rows.index != "h2")))
    assert found.loc["h2"].isna().all()
    pd.testing.assert_frame_equal(found.drop("h2"), household_fit.predict(rows.drop("h2")))


def test_a_long_table_gives_a_row_for_each_id(panel):
    fit = torchprobit.fit(panel.formula, panel.frame, id="id", occasion="t")
    new = panel.frame.iloc[:8].sample(frac=1, random_state=0)
    with pytest.warns(DroppedRowsWarning, match="1 of 3"):
        found, error = fit.probability("all", new, return_error=True)
    exact = orthant_log_probs(
        fit.params.iloc[0] + fit.params.iloc[1] * panel.x[:2], fit.sigma.to_numpy(), np.ones((2, 3))
    )
    assert agree((found[:2], error[:2]), np.exp(exact))
    assert fit.probability({0: 1, 1: 0}, new).notna().all()
    with pytest.raises(ProbitError, match="value of t '9'"):
        fit.predict(new.assign(t=new.t + 9 * (new.t == 0)))


def test_an_outcome_that_is_a_covariate_takes_each_of_its_values(households):
    fit = torchprobit.fit("y1 ~ x + urban; y2 ~ x + y1", households)
    (a, b, c, d, e, f, _), rows = fit.params, households.iloc[:5].drop(columns=["y1", "y2"])
    both = [
        np.exp(
            orthant_log_probs(
                np.column_stack([a + b * rows.x + c * rows.urban, d + e * rows.x + f * y1]),
                fit.sigma.to_numpy(),
                np.tile([y1, 1], (5, 1)),
            )
        )
        for y1 in (0, 1)
    ]
    found, error = fit.predict(rows, return_error=True)
    assert agree((found.y2, error.y2), sum(both))
    shares = fit.simulate(rows, n_draws=300).groupby("house").y2.mean()
    assert (abs(shares - sum(both)) < 4 * 0.5 / np.sqrt(300)).all()
    treatment = fit.marginal_effects("y2=1", rows, variables="y1").estimate[0]
    assert treatment == pytest.approx(np.mean(stats.norm.cdf(d + e * rows.x + f) - stats.norm.cdf(d + e * rows.x)))


def test_simulated_responses_have_the_patterns_probabilities(household_fit, rows, exact):
    draws = household_fit.simulate(rows.iloc[[0] * 20_000])
    counts = np.bincount(4 * draws.y1 + 2 * draws.y2 + (draws.y3 == "yes"), minlength=8)
    assert stats.chisquare(counts, 20_000 * exact[0] / exact[0].sum()).pvalue > 1e-4


def test_latent_values_given_the_responses(household_fit, rows):
    row = rows.iloc[:1].assign(y1=1, y2=np.nan, y3="no")
    mean = household_means(household_fit.params.to_numpy(), row)[0]
    kept = np.random.default_rng(0).multivariate_normal(mean, household_fit.sigma, 400_000)
    kept = kept[(kept[:, 0] > 0) & (kept[:, 2] < 0)]
    assert (abs(household_fit.latent_means(row, n_particles=2**14).iloc[0] - kept.mean(0)) < 4 * stats.sem(kept)).all()
    draws = household_fit.latent_draws(row.iloc[[0] * 1000], n_draws=3)
    assert all(stats.ks_2samp(draws.iloc[:, i], kept[:, i]).pvalue > 1e-4 for i in range(3))


def test_pattern_counts_add_up(household_fit, households):
    counts = household_fit.pattern_counts()
    assert counts.observed.tolist() == households.groupby(["y1", "y2", "y3"]).size().tolist()
    assert stats.chisquare(counts.observed, counts.expected, sum_check=False).pvalue > 1e-4


@pytest.mark.parametrize(
    ("event", "cause"),
    [("most", "An event is"), ("at least 4", "from 1 to 3"), ({"y9": 1}, "y9"), ({"y3": "maybe"}, "maybe")],
)
def test_a_wrong_event_is_named(household_fit, event, cause):
    with pytest.raises(ProbitError, match=cause):
        household_fit.probability(event)
