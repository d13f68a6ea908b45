"""Each column read by what it is for, and the same reading kept with a saved fit."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from models import CHOICE, MODES, Trips

import torchprobit
from torchprobit import ProbitError, fit
from torchprobit.data.problem import build_problem

ORDERS = [
    "Week 1, Week 2, Week 10",
    "Baseline, visit-2, visit-10",
    "Screening, Baseline, Day 7, Day 28, Follow-up",
    "Day -7, Day 0, Day 14",
    "2 weeks, 1 month, 6 months, 1 year",
    "1st wave, 2nd wave, 10th wave",
    "Jan, February, Mar, sept",
    "Mon, Wednesday, Fri",
    "Q4 2023, Q1 2024, Q2 2024",
    "2023-12, 2024-1, 2024-10",
    "Dec 2023, Feb 2024, Apr 2024",
    "30/12/2023, 09/01/2024, 02/03/2024",
    "12/30/2023, 1/9/2024, 3/2/2024",
    "01.02.2024, 02.02.2024, 01.03.2024",
    "30dec2023, 09jan2024, 02mar2024",
    "pre, mid, post",
    "11am, 12pm, 1pm, 2:30 pm",
    "15m, 30m, 1h, 2h",
    "first visit, second visit, third visit, fourth visit",
]


def long_table(labels, shuffled=True):
    table = pd.DataFrame({"id": np.arange(6).repeat(len(labels)), "t": labels * 6})
    table = table.assign(y=np.arange(len(table)) % 5 < 2)
    return table.sort_values("t", kind="stable") if shuffled else table


def occasions(table, **options):
    return build_problem("y ~ 1", table, id="id", occasion="t", **options)


@pytest.mark.parametrize("order", ORDERS)
def test_occasions_are_in_the_order_that_people_mean(order):
    labels = order.split(", ")
    for table in long_table(labels), long_table(labels).astype({"t": "category"}):
        assert occasions(table).outcomes == labels
        assert f"t: {' < '.join(labels)}." in occasions(table).notes


@pytest.mark.parametrize("order", ["Nov Dec Jan", "Q3-23 Q4-23 Q1-24", "FY99 FY00 FY01", "0,25h 0,5h 1,0h"])
def test_of_two_readings_the_one_that_the_rows_follow(order):
    assert occasions(long_table(order.split(), shuffled=False)).outcomes == order.split()


@pytest.mark.parametrize(
    "order", ["red, green, blue", "02/01/2024, 01/02/2024, 03/02/2024", "Nov, Dec, Jan, Feb", "Dec 23, Jan 24, Feb 24"]
)
def test_an_order_that_is_not_plain_is_asked_for_if_it_matters(order):
    labels = order.split(", ")
    table = long_table(labels)
    with pytest.raises(ProbitError, match=r"order of t.*levels"):
        fit("y ~ 1", table, id="id", occasion="t", covariance="ar1")
    assert occasions(table).outcomes == sorted(labels)
    assert occasions(table, levels={"t": labels}).outcomes == labels
    assert occasions(table.assign(t=pd.Categorical(table.t, labels, ordered=True))).outcomes == labels


@pytest.mark.parametrize(
    ("no", "yes"),
    [
        ("Unchecked", "Checked"),
        ("Not selected", "Selected"),
        ("non-smoker", "Smoker"),
        ("incorrect", "correct"),
        ("Nein", "Ja"),
        ("-", "+"),
        ("control", "case"),
        ("2 - No, never", "1 - Yes"),
    ],
)
def test_usual_pairs(no, yes, tmp_path):
    pd.DataFrame({"y": [no, yes, yes], "x": 1}).to_csv(tmp_path / "table.csv")
    problem = build_problem("y ~ 1", tmp_path / "table.csv")
    assert (problem.observations.lower[:, 0] == 0).tolist() == [False, True, True]
    assert f"y: {yes} counts as 1." in problem.notes


def test_levels_name_the_two_values_of_a_binary_outcome():
    table = pd.DataFrame({"y": ["cat", "dog", "dog"], "z": [1, 2, 2]})
    problem = build_problem("y + z ~ 1", table, levels={"y": ["dog", "cat"], "z": ["2", "1"]})
    assert (problem.observations.lower == 0).tolist() == [[True, True], [False, False], [False, False]]
    with pytest.raises(ProbitError, match="must be its two values"):
        build_problem("y ~ 1", table, levels=["dog", "cow"])


@pytest.mark.parametrize(
    ("column", "edit", "noted"),
    [
        ("region", lambda each: each.where(np.arange(400) % 9 > 0, each.str.upper()), "letter case"),
        ("region", lambda each: each.where(np.arange(400) % 9 > 0, each + " "), "spaces"),
        ("income", lambda each: each.astype(object), None),
        ("income", lambda each: each.map(Decimal), None),
        ("income", lambda each: each.map(repr).str.replace(".", ","), "are read as"),
    ],
)
@pytest.mark.filterwarnings("ignore:.* are read as")
def test_an_untidy_column_gives_the_fit_of_a_clean_one(households, column, edit, noted):
    untidy = households.assign(**{column: edit(households[column])})
    clean, found = (fit("y1 ~ income + region", table) for table in (households, untidy))
    assert found.params.equals(clean.params)
    assert found.predict(untidy).equals(clean.predict())
    assert [noted in note for note in found.notes] == [True] * bool(noted)


def test_genotypes_keep_their_case():
    table = pd.DataFrame({"y": [0, 1] * 3, "g": ["AA", "Aa", "aa"] * 2})
    assert len(build_problem("y ~ g", table).terms) == 3


def test_a_placeholder_where_the_outcome_is_missing_is_no_word(households):
    table = households.assign(y2=households.y2.where(households.y1 == 1))
    filled = table.assign(income=table.income.astype(object).where(table.y1 == 1, "did not apply"))
    assert fit("y1 ~ x; y2 ~ income", filled).params.equals(fit("y1 ~ x; y2 ~ income", table).params)


@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y"])
def test_a_date_is_a_number_of_days(households, spelling, tmp_path):
    days = (19_000 + 100 * households.x).round()
    dates = pd.to_datetime(days, unit="D")
    table = households.assign(day=dates.dt.strftime(spelling) if spelling else dates)
    fit("y1 ~ day", table).save(tmp_path / "fit")
    result, expected = torchprobit.load(tmp_path / "fit"), fit("y1 ~ day", households.assign(day=days))
    assert result.params.equals(expected.params)
    assert "days since 1970" in result.summary()
    ambiguous = (dates.dt.day <= 12).to_numpy()
    assert result.predict(table[ambiguous]).equals(expected.predict()[ambiguous])
    assert result.marginal_effects(at={"day": table.day.iloc[0]}).estimate[0] == pytest.approx(
        expected.marginal_effects(at={"day": days.iloc[0]}).estimate[0]
    )


def test_an_ambiguous_date_and_an_id_are_refused_as_covariates(households):
    with pytest.raises(ProbitError, match="its day or its month first"):
        build_problem("y1 ~ day", households.assign(day=["01/02/2024", "03/04/2024"] * 200))
    with pytest.raises(ProbitError, match="century of 01/30/50"):
        build_problem("y1 ~ day", households.assign(day=["01/30/50", "03/14/84"] * 200))
    with pytest.raises(ProbitError, match="house is a factor with 400 levels"):
        build_problem("y1 ~ house", households.reset_index())


def test_a_choice_with_a_row_for_each_chooser(tmp_path):
    trips = Trips(240)
    costs = pd.DataFrame(np.where(trips.offered, trips.cost, np.nan), columns=["cost_walk", "cost.bus", "Car cost"])
    wide = costs.assign(mode=MODES[trips.chosen], income=trips.income).set_axis(np.arange(240)[::-1] * 2)
    fit("mode ~ cost | income", wide, response="multinomial", levels=list(MODES)).save(tmp_path / "fit")
    result, expected = torchprobit.load(tmp_path / "fit"), fit(trips.formula, trips.frame, **CHOICE)
    assert result.params.equals(expected.params)
    for data in None, wide.drop(columns="mode"):
        assert result.predict(data).equals(expected.predict().set_axis(wide.index))
    assert result.marginal_effects("mode=car").se.equals(expected.marginal_effects("chosen=car").se)
    assert len(build_problem("mode ~ cost | `cost.bus`", wide.dropna(), response="multinomial").terms) == 5
    with pytest.raises(ProbitError, match="alternative bus, cost has no column"):
        fit("mode ~ cost", wide.drop(columns="cost.bus"), response="multinomial")


@pytest.mark.filterwarnings("ignore::torchprobit.CollinearWarning")
def test_a_saved_fit_predicts_by_its_stored_coding_and_not_by_its_rows(households, tmp_path):
    formula = "y1 + y3 ~ poly(x, 2) + cr(income, df=3) - 1 + C(urban, contr.sum) + center(x):region"
    table = households.assign(band=pd.cut(households.x, 3))
    result = fit(formula + " + band", table, prior="weak")
    result.save(tmp_path / "fit")
    fit("y1 ~ x", households[:50]).save(tmp_path / "other")
    document, other = (json.loads((tmp_path / name).read_text()) for name in ("fit", "other"))
    document["model"]["table"] = other["model"]["table"]
    (tmp_path / "fit").write_text(json.dumps(document))
    assert torchprobit.load(tmp_path / "fit").predict(table[:7]).equals(result.predict(table[:7]))
