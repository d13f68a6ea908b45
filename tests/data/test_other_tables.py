"""Prediction reads a table as the fitted one was read, or says why it cannot, and answers every row."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchprobit
from torchprobit import GuessWarning, ProbitError, fit
from torchprobit.data import read_table

pytestmark = pytest.mark.filterwarnings("ignore::torchprobit.DroppedRowsWarning", "ignore:share has -7")


@pytest.fixture(scope="module")
def table(households):
    share = (50 + 15 * households.x).round()
    days = pd.to_datetime(19_700 + 2 * share, unit="D")
    return pd.DataFrame({"y": households.y1, "share": share, "day": days, "x": households.x}).reset_index(drop=True)


def to_book(table, path):
    table.to_excel(path, index=False)
    return path


def assert_same(found, expected):
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), nan_ok=True)


@pytest.mark.filterwarnings("ignore:share had percent signs")
def test_percent_in_text_and_in_a_workbook(table, saved, tmp_path):
    text = saved(table.assign(share=table.share.map("{:.0f}%".format)).to_csv())
    book = to_book(table.assign(share=table.share / 100), tmp_path / "book.xlsx")
    for fitted, other in (text, book), (text, read_table(book)), (book, text), (book, pd.read_csv(text)):
        fit("y ~ share", fitted).save(tmp_path / "fit")
        result = torchprobit.load(tmp_path / "fit")
        with pytest.warns(GuessWarning, match="Judged by the fitted values"):
            assert_same(result.predict(other), result.predict())
    result = fit("y ~ share", text)
    with pytest.warns(GuessWarning, match=r" (\d+) is read as \1%"):
        assert_same(result.predict(to_book(table, tmp_path / "plain.xlsx")), result.predict())
    assert_same(result.predict(book, guess=False), result.predict(table.assign(share=table.share / 100)))


def test_a_fit_of_the_second_release_knows_its_percent_signs(tmp_path):
    result = torchprobit.load(Path(__file__).parents[1] / "stored/release_2/finished/guessed")
    new = pd.DataFrame({"sex": "M", "plan": "full", "share": [20, 45]})
    with pytest.warns(GuessWarning, match="0.2 is read as 20%"):
        assert_same(result.predict(to_book(new.assign(share=[0.2, 0.45]), tmp_path / "new.xlsx")), result.predict(new))


def test_numbers_where_the_fit_had_dates(table, saved):
    result, days = fit("y ~ day", table), (table.day - pd.Timestamp("1970")).dt.days
    assert_same(result.predict(table.assign(day=days)), result.predict())
    serials = table.assign(day=(table.day - pd.Timestamp("1899-12-30")).dt.days)
    for data in serials, saved(serials.to_csv()):
        with pytest.warns(GuessWarning, match=f"serial numbers: .* is {table.day[0].date()}"):
            assert_same(result.predict(data), result.predict())
    with pytest.raises(ProbitError, match="numbers such as 20240131"):
        result.predict(pd.DataFrame({"day": [20240131]}))
    with pytest.raises(ProbitError, match="holds dates or durations, where the fitted one had numbers"):
        fit("y ~ day", serials).predict(table)


def test_dates_in_an_order_that_the_fit_never_showed(table):
    result = fit("y ~ day", table.assign(day=table.day.dt.strftime("%Y-%m-%d")))
    assert_same(result.predict(table.assign(day=table.day.dt.strftime("%m/%d/%Y"))), result.predict())
    with pytest.raises(ProbitError, match="day or its month first"):
        result.predict(pd.DataFrame({"day": ["01/02/2024"]}))


@pytest.mark.filterwarnings("ignore::torchprobit.GuessWarning")
@pytest.mark.parametrize("contents", ["x;other\n1.125;0.5\n", "x,other\n1.125,7\n", "x;other\n1,125;7\n"])
def test_a_files_own_decimal_mark_beats_the_fitted_ones(table, saved, contents):
    result = fit("y ~ x", saved(table.to_csv(sep=";", decimal=",")))
    assert_same(result.predict(saved(contents, "new.csv")), result.predict(pd.DataFrame({"x": [1.125]})))


@pytest.mark.parametrize("contents", ["x\n1\n\n2\n", "x\r\n1\r\n\r\n2", "id,x\n1,1\n,\n3,2\n"])
def test_an_empty_row_has_an_empty_answer(table, saved, contents):
    result = fit("y ~ x", table)
    assert_same(result.predict(saved(contents)), result.predict(pd.DataFrame({"x": [1, None, 2]})))


def test_a_row_of_means_is_a_case_to_predict_for(table, saved):
    result, cases = fit("y ~ x + share", table), table[["x", "share"]][:15].rename("case {}".format)
    cases.loc["Mean"] = cases.mean().round(3)
    assert_same(result.predict(saved(cases.to_csv())), result.predict(cases))


def test_a_new_genotype_is_not_taken_for_a_fitted_one(table):
    result = fit("y ~ g", table.assign(g=np.resize(["A/A", "A/B", "Other"], 400)))
    assert_same(result.predict(pd.DataFrame({"g": ["OTHER"]})), result.predict()[2:3])
    with pytest.raises(ProbitError, match="never had this value"):
        result.predict(pd.DataFrame({"g": ["a/a"]}))


def test_fit_and_its_answers_take_the_readers_options(table, tmp_path, command):
    coded = table.assign(x=table.x.mask(table.index < 5, -99))
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        coded[::-1].to_excel(book, sheet_name="Old")
        coded.replace(-99, "refused").to_excel(book, sheet_name="New")
    expected = fit("y ~ x", table[5:])
    for result in fit("y ~ x", coded, missing=-99), fit("y ~ x", path, sheet="Old", missing={"x": [-99]}):
        assert result.llf == pytest.approx(expected.llf)
        assert result.predict(coded).y.isna().sum() == 5
    reading = {"sheet": "New", "missing": "refused"}
    assert_same(expected.predict(path, **reading)[5:], expected.predict())
    assert_same(expected.margins(data=path, **reading).estimate, expected.margins().estimate)
    assert expected.plot("margins", variable="x", data=path, **reading).axes
    expected.save("fit.json")
    with pytest.raises(SystemExit, match="as in --sheet=Old"):
        command("predict", "fit.json", str(path))
    with pytest.raises(ProbitError, match='as in sheet="Old"'):
        expected.predict(path)
    with pytest.raises(ProbitError, match="sheet is for a file"):
        fit("y ~ x", table, sheet="Old")
    with pytest.raises(TypeError, match="Did you mean 'missing'"):
        expected.predict(path, mising=1)


@pytest.mark.parametrize(
    ("formula", "contents"),
    [
        ("y ~ g", "g\nIsle of Man\n" + "North\nSouth\n" * 5),
        ("y ~ g + x", "g,x\n" + "North,1\nSouth,2\n" * 4 + "Isle of Man,\n"),
        ("y ~ x", "id,x\n1,1\n2,2\n3,3\nno 4,\n"),
        ("y ~ g + h", "g,h\ng,h\nNorth,a\nNorth,b\n"),
    ],
)
def test_no_row_with_fitted_levels_is_skipped(table, saved, formula, contents):
    levels = {"g": np.resize(["North", "South", "Isle of Man", "g"], 400), "h": np.resize([*"abh"], 400)}
    assert len(fit(formula, table.assign(**levels)).predict(saved(contents))) == contents.count("\n") - 1


def test_numbers_that_are_unlike_the_fitted_ones(table, saved):
    result = fit("y ~ share", saved(table.assign(share=table.share.map("{:.0f}%".format)).to_csv()))
    with pytest.warns(GuessWarning, match="If these numbers are shares"):
        result.predict(pd.DataFrame({"share": [0.33]}))
    with pytest.warns(GuessWarning, match="x has -99"):
        fit("y ~ x", table).predict(pd.DataFrame({"x": [-99]}))
    with pytest.raises(ProbitError, match=r"read as 1125\. That is far beyond.*decimal="):
        fit("y ~ x", saved(table.to_csv(sep=";", decimal=","))).predict(saved("x\n1.125\n", "new.csv"))


@pytest.mark.parametrize("guess", [True, False])
def test_the_fitted_table_is_always_one_to_predict_for(table, guess):
    spaced = table.assign(g=pd.Categorical(np.resize(["a  b", " c", "c", "NA", ""], 400)))
    result = fit("y ~ g", spaced, guess=guess)
    assert_same(result.predict(spaced), result.predict())


def test_a_covariate_may_be_declared_ticked_or_blank(table, saved):
    path = saved(table.assign(g=np.resize(["", "x", "x"], 400)).to_csv())
    result = fit("y ~ g", path, levels={"g": ["", "x"]})
    assert (result.nobs, result.params.index[1]) == (400, "y: g[T.x]")
    assert_same(result.predict(path), result.predict())


def test_a_table_in_which_every_row_lacks_a_covariate_has_empty_answers(table, panel):
    result = fit("y ~ x + g", table.assign(g=np.resize([*"ab"], 400)))
    for found in (
        result.predict(pd.DataFrame({"x": [np.nan], "g": "a"})),
        result.probability("any", table[:1].assign(g=None)),
    ):
        assert np.isnan(found.to_numpy()).ravel().tolist() == [True]
    long = fit(panel.formula, panel.frame, id="id", occasion="t")
    assert long.predict(panel.frame[:3].assign(x=np.nan)).isna().to_numpy().tolist() == [[True] * 3]
