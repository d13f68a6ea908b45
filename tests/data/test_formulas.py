"""Formulas as R and Stata users type them."""

import numpy as np
import pandas as pd
import pytest

import torchprobit
from torchprobit import ProbitError
from torchprobit.data.problem import build_problem

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.integers(2, size=(60, 3)), columns=["y1", "y2", "y3"]).assign(
    age=RNG.integers(18, 80, 60),
    x=RNG.normal(size=60),
    visits=np.where(np.arange(60) < 5, np.nan, RNG.poisson(1, 60)),
    g=RNG.choice(list("uvw"), 60),
    day=pd.date_range("2020-01-31", periods=60).astype(str),
    left=RNG.random(60) < 0.5,
    right=RNG.random(60) < 0.5,
    **{"hh.inc": RNG.lognormal(size=60), "yield": RNG.lognormal(size=60)},
)
AGE, X = TABLE.age.astype(float), TABLE.x


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age^2)", AGE**2),
        ("I(2 * age ^ 2 + 1)", 2 * AGE**2 + 1),
        ("I((age + x)^2)", (AGE + X) ** 2),
        ("{age^-1}", 1 / AGE),
        ("log(age^2 + 1)", np.log(AGE**2 + 1)),
        ("I(2^x)", 2**X),
        ("log(age, 10)", np.log10(AGE)),
        ("I(day >= '2020-03-01')", np.arange(60) * X**0 >= 30),
        ("I(age^12)", AGE**12),
        ("I((age > 40) ^ (x > 0))", (AGE > 40) != (X > 0)),
        ("I(left ^ right)", TABLE.left != TABLE.right),
        ("I(left + right)", 1 * TABLE.left + TABLE.right),
        ("I((age > 40) + (x > 0))", 1 * (AGE > 40) + (X > 0)),
        ("log(hh.inc)", np.log(TABLE["hh.inc"])),
        ("sqrt (yield)", np.sqrt(TABLE["yield"])),
        ("ifelse(left == TRUE, age, 0)", AGE * TABLE.left),
        ("I(g == \u201cu\u201d)", TABLE.g == "u"),
        ("factor(g == 'u')", TABLE.g == "u"),
    ],
)
def test_a_term_means_what_it_does_in_r(term, expected):
    column = build_problem(f"y1 ~ {term}", TABLE).observations.design.covariates[:, 1]
    assert column.numpy() == pytest.approx(expected.to_numpy(dtype=float))


@pytest.mark.parametrize(
    ("formula", "outcomes", "terms"),
    [
        ("y1 ~ (age + x)^2", ["y1"], ["age", "x", "age:x"]),
        ("y1 ~ C(g, 'sum')", ["y1"], ["C(g, contr.sum)[S.u]", "C(g, contr.sum)[S.v]"]),
        ("y* ~ x", None, ["x"]),
        ("y? - y2 ~ x", ["y1", "y3"], ["x"]),
        ("y1:y3 ~ x", ["y1", "y2", "y3"], ["x"]),
        ("cbind(y1, y2) ~ x", ["y1", "y2"], ["x"]),
        ("y1:y3 + I(visits > 0) ~ . - g - day - left - right - yield", None, ["age", "x", "hh.inc"]),
    ],
)
def test_short_ways_to_name_columns(formula, outcomes, terms):
    problem = build_problem(formula, TABLE.drop(columns="yield") if formula.startswith("y*") else TABLE)
    assert problem.outcomes[:3] == (outcomes or ["y1", "y2", "y3"])
    assert [term for outcome, term in problem.terms if outcome == "y1"] == ["Intercept", *terms]


def test_the_dot_leaves_out_the_columns_that_options_name():
    table = TABLE[["y1", "x", "age", "g"]].rename_axis("Unnamed: 0").reset_index()
    assert [term for _, term in build_problem("y1 ~ .", table, weights="age", cluster="g").terms] == ["Intercept", "x"]


def test_an_outcome_may_be_an_expression(tmp_path):
    by_hand = torchprobit.fit("seen + y1 ~ x", TABLE.assign(seen=(1.0 * (TABLE.visits >= 1)).mask(TABLE.visits.isna())))
    torchprobit.fit("I(visits >= 1) + y1 ~ x", TABLE).save(tmp_path / "fit")
    result = torchprobit.load(tmp_path / "fit")
    assert result.params.tolist() == by_hand.params.tolist()
    assert result.probability("observed", TABLE).equals(by_hand.probability("observed"))
    assert result.probability("I(visits >= 1)=1", TABLE[["x"]]).equals(by_hand.probability("seen=1"))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y1 ~ age + age^2", r"I\(age \*\* 2\)"),
        ("y1 ~ age**3", r"I\(age \*\* 3\)"),
        ("y1 ~ log(age)^2", r"I\(log\(age\) \*\* 2\)"),
        ("y1 ~ age * age", r"I\(age \*\* 2\)"),
        ("y1 ~ I(age ^ y2)", r"Write \*\*"),
        ("y1 ~ I(y2 & age > 30)", "brackets round each"),
        ("y1 ~ C(g, 'u')", "contr.treatment"),
        ("y1 ~ I((g == 2) | (x > 0))", "2 is compared with g"),
        ("I(g == 'U') ~ x", "'U' is compared with g"),
        ("y1 ~ I(day >= '03/01/2020')", "2024-01-31"),
        ("y1 - y3 ~ x", "y1:y8"),
        ("visits > 0 ~ x", r"I\(visits > 0\)"),
        ("I(visits > 0) ~ visits", "both sides"),
        ("z* ~ x", "No column matches"),
        ("y1 ~ hh inc", "backticks"),
        ("y1 ~ C(x)", r"C\(x\) is a factor with 60 levels"),
        ("y1 ~ poly(x, 1000000)", "poly.*limit"),
        ("y1 ~ I(9 ** 9 ** 9)", "limit"),
        ("y1 ~ " + " * ".join(f"x{i}" for i in range(40)), "too many terms"),
        ("y1 ~ (" + " + ".join(f"x{i}" for i in range(30)) + ")^9", "too many terms"),
        ("y1 ~ bs(x, df=100):bs(age, df=100)", "10,000 of them for the term bs"),
    ],
)
def test_refusals_show_the_way(formula, cause):
    with pytest.raises(ProbitError, match=cause):
        build_problem(formula, TABLE)


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
def test_a_damaged_formula_gives_a_problem_or_a_refusal():
    formulas = [
        "y1 + y2 ~ age * g + log(hh.inc)",
        "I(visits > 0) ~ C(g, 'sum') + I(x^2); y1:y2 ~ .",
        "y? ~ bs(x, df=4)",
    ]
    pieces, outcomes = [*"()[]{}`'\"~|;:*^+-/.,=0 9\\%\n\0é", "", "", "**", "C(", "y1", "%in%"], set()
    for seed in range(400):
        rng = np.random.default_rng(seed)
        formula = formulas[seed % 3]
        for at in rng.integers(len(formula), size=rng.integers(1, 4)):
            formula = formula[:at] + pieces[rng.integers(len(pieces))] + formula[at + rng.integers(3) :]
        try:
            outcomes.add(bool(build_problem(formula, TABLE).terms))
        except ProbitError as error:
            outcomes.add(ProbitError if len(str(error)) > 20 else str(error))
    assert outcomes == {True, ProbitError}
