import re
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import chi2

import torchprobit
from torchprobit import ProbitError


@pytest.fixture(scope="module")
def small_fit(households):
    return torchprobit.fit("y1 + y2 ~ x", households)


def test_independence_is_tested_against_separate_probits(small_fit, households):
    apart = [sm.Probit(households[y], sm.add_constant(households.x)).fit(disp=0) for y in ("y1", "y2")]
    test = small_fit.independence
    assert test.statistic == pytest.approx(2 * (small_fit.llf - sum(fit.llf for fit in apart)), abs=1e-4)
    assert test.pvalue == pytest.approx(chi2.sf(test.statistic, 1))
    assert f"chi2(1) = {test.statistic:.2f}" in small_fit.summary()
    nested = torchprobit.fit("y1 + y2 ~ x", households, covariance="independent")
    assert nested.independence is None
    assert (nested.aic, nested.bic) == pytest.approx(
        (sum(f.aic for f in apart), 4 * np.log(400) - 2 * sum(f.llf for f in apart)), abs=1e-3
    )
    assert nested.lr_test(small_fit).statistic == pytest.approx(test.statistic, abs=1e-3)


def test_likelihood_ratios_are_refused_where_they_do_not_hold(small_fit, household_fit, households):
    clustered = torchprobit.fit("y1 + y2 ~ x + urban", households.assign(town=np.arange(400) // 4), cluster="town")
    assert clustered.independence.statistic == pytest.approx(clustered.tidy().z.iloc[-1] ** 2)
    worse = torchprobit.fit("y1 + y2 ~ income + urban", households)
    for other, cause in (
        (household_fit, "same rows"),
        (
            torchprobit.fit("y1 + y2 ~ x + urban", households.assign(y2=households.y2.mask(households.x > 1))),
            "same rows",
        ),
        (clustered, "clusters"),
        (small_fit, "not nested"),
        (worse, "worse"),
    ):
        with pytest.raises(ProbitError, match=cause):
            small_fit.lr_test(other)


@pytest.mark.parametrize(
    ("hypothesis", "weights", "values"),
    [
        ("y1: x = y2: x = y3:x", [{"y1: x": 1, "y2: x": -1}, {"y1: x": 1, "y3: x": -1}], [0, 0]),
        (
            "2 * y1: x:urban - sigma[y1, y2] = 0.1; y1: log(income)",
            [{"y1: x:urban": 2, "sigma[y1, y2]": -1}, {"y1: log(income)": 1}],
            [0.1, 0],
        ),
        ("region", [{f"y{i}: region[T.{level}]": 1} for i in (1, 2, 3) for level in ("north", "west")], [0] * 6),
        ("y1: x = -y2: x; y3: x = -1e-1", [{"y1: x": 1, "y2: x": 1}, {"y3: x": 1}], [0, -0.1]),
        (["x", "y1: x"], [{f"y{i}: x": 1} for i in (1, 2, 3)], [0] * 3),
    ],
)
def test_wald_tests(household_fit, hypothesis, weights, values):
    matrix = np.array([[row.get(name, 0) for name in household_fit.params.index] for row in weights])
    gap = matrix @ household_fit.params - values
    test = household_fit.wald_test(hypothesis)
    assert test.statistic == pytest.approx(
        gap @ np.linalg.solve(matrix @ household_fit.cov_params().to_numpy() @ matrix.T, gap)
    )
    assert test.df == len(values)


@pytest.mark.parametrize(
    ("hypothesis", "cause"),
    [
        ("y1: age = 0", "Unknown parameter"),
        ("y1: x * y2: x", "not a linear"),
        ("y1: x = 0; y1: x = 1", "contradict"),
        ("", "empty"),
    ],
)
def test_a_wrong_hypothesis_is_named(household_fit, hypothesis, cause):
    with pytest.raises(ProbitError, match=cause):
        household_fit.wald_test(hypothesis)


def test_tidy_table_and_notebook_summary(households):
    fit = torchprobit.fit("y1 ~ I(x < 0)", households)
    peer = sm.Probit(households.y1, sm.add_constant((households.x < 0) * 1)).fit(disp=0)
    assert np.allclose(fit.tidy(0.1)[["lower", "upper"]], peer.conf_int(0.1), atol=0.04 * peer.bse.max())
    assert fit.tidy()[["outcome", "term"]].iloc[1].tolist() == ["y1", "I(x < 0)"]
    assert f"y1: I(x &lt; 0)</th><td>{fit.params.iloc[1]:.4f}</td>" in fit.summary()._repr_html_()


def test_fits_side_by_side_keep_their_names_as_text(small_fit, households):
    other = torchprobit.fit(
        "y1 + y2 ~ `a_b & <i>$`", households.assign(**{"a_b & <i>$": households.urban}), prior="weak"
    )
    fits = {"[bold]50%": small_fit, "b": other}
    lines = [line.split() for line in torchprobit.compare(fits).splitlines()]
    place = next(place for place, line in enumerate(lines) if line[:1] == ["sigma[y1,"])
    assert lines[0] == ["[bold]50%", "b"]
    assert lines[place][2:] == [f"{fit.params.iloc[-1]:.4f}" for fit in fits.values()]
    assert lines[place + 1] == [f"({fit.bse.iloc[-1]:.4f})" for fit in fits.values()]
    assert ["prior", "weak"] in lines
    page = ElementTree.fromstring(f"<div>{torchprobit.compare(fits, 'html')}</div>")
    assert [other.params.index[1], None, f"{other.params.iloc[1]:.4f}"] in [
        [c.text for c in row] for row in page.iter("tr")
    ]
    latex = torchprobit.compare(fits, "latex")
    assert r"a\_b \& \textless{}i\textgreater{}\$" in latex
    assert r"{[}bold{]}50\%" in latex
    assert {len(re.findall(r"(?<!\\)&", line)) for line in latex.splitlines() if line.endswith(r"\\")} == {2}
    with pytest.raises(ProbitError, match="needs Results"):
        torchprobit.compare(small_fit)
