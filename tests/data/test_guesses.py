"""The policy on guesses: what is declared wins, possible data is kept, and a weak guess is a warning."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import torchprobit
from torchprobit import ProbitError, fit
from torchprobit.data import read_table
from torchprobit.data.problem import build_problem
from torchprobit.data.sources import table_of
from torchprobit.model.covariances import AR1

ONES = np.arange(40) % 3 == 0
AGES = 20 + np.arange(40) * 7 % 45


def doubts(problem):
    return [str(warning) for warning in problem.warnings if warning.kind == "guess"]


def ones(problem):
    return (problem.observations.lower[:, 0] == 0).tolist()


def advice(message, key):
    """The keyword that a message advises last, as the user would paste it into the call."""
    *_, typed = re.findall(key + r'=(?:\{.*?\}|\[.*?\]|"[^"]*")', message)
    return eval(f"dict({typed})")


def labelled(folder, suffix, columns, labels):
    write = getattr(pyreadstat, f"write_{suffix}")
    write(pd.DataFrame(columns), path := folder / f"table.{suffix}", variable_value_labels=labels)
    return path


@pytest.mark.parametrize("suffix", ["dta", "sav"])
@pytest.mark.parametrize(
    ("labels", "is_doubted"),
    [
        ({0: "Employed", 1: "Unemployed"}, False),
        ({0: "Pass", 1: "Fail"}, False),
        ({0: "Yes", 1: "No"}, True),
        ({2: "No", 1: "Yes"}, False),
        ({1: "Evet", 2: "Hayir"}, True),
    ],
)
def test_a_labelled_outcome_follows_its_codes(tmp_path, suffix, labels, is_doubted):
    path = labelled(tmp_path, suffix, {"y": np.array(list(labels))[ONES * 1]}, {"y": labels})
    for data in path, read_table(path):
        problem = build_problem("y ~ 1", data)
        assert (ones(problem), bool(doubts(problem))) == (ONES.tolist(), is_doubted)


@pytest.mark.parametrize(
    "column",
    [
        np.where(ONES, "1 - Abnormal", "0 - Normal"),
        np.where(ONES, "(1) Fail", "(0) Pass"),
        np.where(ONES, 1, -1),
        np.where(ONES, "unemployed", "employed"),
        pd.Categorical(np.where(ONES, "Abnormal", "Normal"), ["Normal", "Abnormal"], ordered=True),
        pd.Categorical(np.where(ONES, "control", "case"), ["case", "control"], ordered=True),
    ],
)
def test_good_evidence_for_the_one_needs_no_warning(column):
    problem = build_problem("unemployed ~ 1", pd.DataFrame({"unemployed": column}))
    assert (ones(problem), doubts(problem)) == (ONES.tolist(), [])


@pytest.mark.parametrize("values", [("Hayır", "Evet"), ("✗", "✓"), (0, -1), (2, 1), ("Employed", "Unemployed")])  # noqa: RUF001
def test_a_sign_without_evidence_is_a_warning_whose_advice_settles_it(values):
    table = pd.DataFrame({"y": np.array(values)[ONES * 1], "z": np.array(values)[AGES % 2]})
    with pytest.warns(torchprobit.GuessWarning, match="In y, z, ") as raised:
        result = fit("y + z ~ 1", table)
    assert [warning["kind"] for warning in result.to_dict()["warnings"]] == ["guess"]
    assert fit("y + z ~ 1", table, **advice(str(raised[0].message), "levels")).params.equals(result.params)
    assert ones(build_problem("y ~ 1", table, levels=list(values))) == ONES.tolist()


def test_the_advice_of_the_command_can_be_pasted_too(command, capsys):
    pd.DataFrame({"y": np.where(ONES, "x", ""), "age": [-99, *AGES[1:]]}).to_csv("table.csv")
    words = ["data=file", "data.path=table.csv", "data.formula=y ~ age"]
    command(*words)
    codes, no_codes, levels = re.findall(r"'((?:levels|data\.missing)=.*?)'", capsys.readouterr().out)
    for pasted, count in (codes, 39), (no_codes, 40):
        command(*words, pasted, levels, "hydra.run.dir=run")
        result = torchprobit.load("run")
        assert (result.nobs, [each.kind for each in result.warnings if each.kind == "guess"]) == (count, [])


@pytest.mark.parametrize("mark", ["x", "✓", 1, "Owns a car"])
def test_an_outcome_that_is_ticked_or_blank(saved, mark):
    table = pd.DataFrame(
        {"y": [mark if one else None for one in ONES], "z": [mark if age < 40 else None for age in AGES]}
    )
    expected = fit("y + z ~ 1", table.notna())
    for data in table, saved(table.to_csv(index=False)):  # Some of its rows are empty.
        with pytest.warns(torchprobit.GuessWarning, match="blanks may mean no") as raised:
            result = fit("y + z ~ 1", data)
        settled = fit("y + z ~ 1", data, **advice(str(raised[0].message), "levels"))
        assert (result.llf, settled.llf, result.nobs) == (expected.llf, expected.llf, 40)
        assert result.probability("observed", data).equals(expected.probability("observed"))


def test_what_is_marked_as_missing_is_no_blank(saved):
    problem = build_problem("y ~ 1", table_of(saved("id,y\n1,x\n2,\n3,NA\n4,-9\n5,x\n"), missing=-9))
    assert problem.observations.upper[:, 0].isfinite().tolist() == [False, True, False, False, False]
    assert ones(problem) == [True, False, False, False, True]
    with pytest.raises(ProbitError, match="is always no"):
        build_problem("y ~ 1", saved("id,y\n1,no\n2,\n"))


@pytest.mark.parametrize("names", [["smoker", "obese"], ["smoker", "obese", "parent"], ["1", "2"]])
def test_rows_that_equal_the_header_may_be_data(saved, names):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {name: np.where(rng.random(60) < 0.6, name, "0" if name < "a" else f"non-{name}") for name in names}
    )
    assert len(read_table(saved(table.to_csv(index=False)))) == 60


def test_a_header_repeated_among_words_is_still_skipped(saved):
    assert len(read_table(saved("y,g\nyes,a\nno,b\nyes,b\n" * 2))) == 6


def with_footers(*statistics, ids="names", decimal="."):
    table = pd.DataFrame({"y": ONES * 1, "age": AGES, "bmi": 20 + AGES % 9 / 4})
    table.index = [f"P{i}" for i in range(40)] if ids == "names" else range(40)
    footers = table.agg(list(statistics)).round(2).rename(str.title) if statistics else table[:0]
    return table.to_csv(sep=";", decimal=decimal) + footers.to_csv(sep=";", decimal=decimal, header=False)


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("ids", ["names", "numbers"])
@pytest.mark.parametrize("statistics", ["sum", "mean std", "count mean std min median max", "std"])
def test_rows_of_statistics_are_known_by_their_numbers(saved, statistics, ids, decimal):
    text = with_footers(*statistics.split(), ids=ids, decimal=decimal)
    assert len(read_table(saved(text))) == len(read_table(saved(text + "\nSource: a survey;;;\n"))) == 40


@pytest.mark.parametrize("row", ["Sum;1;33;21.5", "Mean;0;41;21", "Total;1;64;22", "Min;0;20;20", "Ann Lee;;;"])
def test_a_last_row_that_could_be_data_is_kept(saved, row):
    assert len(read_table(saved(with_footers() + row + "\n"))) == 41


@pytest.mark.parametrize(
    "levels", [["A/A", "A/a", "a/a"], ["AABB", "AaBb", "aabb"], ["Cre/Cre", "cre/cre", "other"], ["mg", "Mg", "ml"]]
)
def test_levels_that_differ_in_letter_case_may_be_data(saved, levels):
    table = pd.DataFrame({"y": ONES, "g": np.resize(levels, 40)[::-1]})
    for data in table, saved(table.to_csv()):
        problem = build_problem("y ~ g", data)
        assert (len(problem.terms), len(doubts(problem))) == (3, 1)
        for settled in build_problem("y ~ C(g)", data), build_problem("y ~ g", table_of(data, text="g")):
            assert (len(settled.terms), doubts(settled)) == (3, [])
    assert len(build_problem("g ~ 1", table, response="ordinal", levels=levels).terms) == 2


def test_the_user_settles_letter_case_either_way():
    table = pd.DataFrame(
        {"y": ONES, "sex": np.resize(["M", "F", "m", "F", "M"], 40), "plan": ["Full", "full", "Basic", "Basic"] * 10}
    )
    (doubt,) = doubts(build_problem("y ~ sex", table))
    assert len(build_problem("y ~ sex", table, **advice(doubt, "levels")).terms) == 2
    result = fit("y ~ sex", table, levels={"sex": ["M", "F"]})
    assert list(result.params.index) == ["y: Intercept", "y: sex[T.F]"]
    assert result.predict(table).equals(result.predict())
    assert [len(build_problem(f"y ~ {term}", table).terms) for term in ("plan", "C(plan)")] == [2, 3]


@pytest.mark.parametrize("grades", [["-", "1+", "2+"], ["-", "1", "2"], ["NA", "low", "high"], [".", "?", "!"]])
def test_a_declared_level_is_never_missing(saved, grades):
    path = saved(pd.DataFrame({"g": np.resize(grades, 40)}).to_csv(index=False))
    for levels in grades, {"g": grades}:
        result = fit("g ~ 1", path, response="ordinal", levels=levels)
        assert result.llf == pytest.approx(14 * np.log(14 / 40) + 26 * np.log(13 / 40))
    assert np.log(result.probability("observed", path)).sum() == pytest.approx(result.llf)
    path = saved(pd.DataFrame({"y": AGES % 2, "g": np.resize(grades, 40)}).to_csv())
    assert len(build_problem("y ~ g", path, levels={"g": grades}).terms) == 3


@pytest.mark.parametrize(
    ("levels", "gap", "n_terms", "n_doubts"),
    [
        (["-", "1+", "2+"], "1", 3, 0),
        (["-", "a", "b"], "1", 3, 1),
        (["-", "a", "b"], "-", 2, 0),
        (["NA", "a", "b"], "1", 2, 1),
    ],
)
def test_a_dash_or_na_among_words(saved, levels, gap, n_terms, n_doubts):
    table = pd.DataFrame({"y": AGES % 2, "g": np.resize(levels, 40), "other": [gap, *AGES[1:]]})
    problem = build_problem("y ~ g", saved(table.to_csv()))
    assert (len(problem.terms), len(doubts(problem))) == (n_terms, n_doubts)


@pytest.mark.parametrize("codes", [[-99], [-99, -98], [998, 999], [-9, 9999], [-99, -1], [-9, -8, -7, -1]])
def test_likely_codes_in_a_covariate_are_named(codes):
    table = pd.DataFrame({"y": ONES, "age": [*codes, *AGES[len(codes) :]]})
    (doubt,) = doubts(build_problem("y ~ age", table))
    problem = build_problem("y ~ age", table_of(table, **advice(doubt.split(";")[0], "missing")))
    assert (len(problem.table), doubts(problem)) == (40 - len(codes), [])
    assert not doubts(build_problem("y ~ age", table.assign(age=[99, -9, *(AGES[2:] - 25)])))


def test_likely_codes_in_an_ordinal_outcome_are_named(tmp_path):
    def doubted(data, **options):
        return " ".join(doubts(build_problem("y ~ 1", data, response="ordinal", **options)))

    words = ["Poor", "Fair", "Good", "Don't know"]
    assert "-99" in doubted(pd.DataFrame({"y": [-99, 1, 2, 3]}))
    assert "8 and 9" in doubted(pd.DataFrame({"y": [1, 2, 3, 8, 9]}))
    assert "Don't know" in doubted(pd.DataFrame({"y": pd.Categorical(words, words, ordered=True)}))
    path = labelled(tmp_path, "dta", {"y": [1, 2, 3, 9]}, {"y": {1: "a", 2: "b", 3: "c", 9: "weiss nicht"}})
    assert "weiss nicht" in doubted(path)
    assert not doubted(table_of(path, missing="weiss nicht"))
    assert not doubted(pd.DataFrame({"y": words}), levels=words)
    assert not any(doubted(pd.DataFrame({"y": own})) for own in ([-1, 0, 1], [0, 1, 2, 3, 7, 12], [10, 20, 30]))


@pytest.mark.parametrize("suffix", ["dta", "sav", "parquet", None])
def test_a_code_for_missing_in_single_precision(tmp_path, suffix):
    data = table = pd.DataFrame({"y": ONES * 1, "x": np.float32([-9.9, *AGES[1:]])})
    if suffix:
        writers = {"dta": pd.DataFrame.to_stata, "sav": pyreadstat.write_sav, "parquet": pd.DataFrame.to_parquet}
        writers[suffix](table, data := tmp_path / f"table.{suffix}")
    assert len(build_problem("y ~ x", table_of(data, missing=-9.9)).table) == 39


def test_a_value_label_may_be_named_as_missing(tmp_path):
    labels = {"y": {0: "no", 1: "yes", 9: "Refused"}, "age": {999: "Refused"}}
    path = labelled(tmp_path, "sav", {"y": [0, 1, 9, 1], "age": [30, 999, 50, 60]}, labels)
    assert read_table(path, missing="Refused").isna().to_numpy().nonzero()[0].tolist() == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("places", [[0], [3], [0, 3], [0, 1]])
@pytest.mark.parametrize("count", [1, 2, 21])
def test_ditto_marks_swallow_no_rows(saved, separator, places, count):
    rows = [["ok", "ok", str(one * 1), "ok", str(age)] for one, age in zip(ONES, AGES, strict=True)]
    for row in rows[10 : 10 + count]:
        row[:] = ['"' if place in places else cell for place, cell in enumerate(row)]
    path = saved("".join(separator.join(row) + "\n" for row in [["a", "b", "y", "c", "age"], *rows]))
    problem = build_problem("y ~ age", path)
    assert (ones(problem), problem.table.age.tolist()) == (ONES.tolist(), AGES.tolist())
    assert "quote" in doubts(problem)[0]


@pytest.mark.parametrize("first", ["y", "note"])
@pytest.mark.parametrize(
    "cell", ["seen\nred,green,blue", "a,b,c\nd,e,f\n", "list:\n1,2,3,4,5,6", 'said "no",\nthen,left']
)
def test_a_quoted_cell_may_have_several_lines(saved, first, cell):
    table = pd.DataFrame({"y": ONES * 1, "age": AGES, "note": [cell if age == 27 else f"n{age}" for age in AGES]})
    found = read_table(saved(table.set_index(first).to_csv()))
    assert (found.age.tolist(), found.note[1]) == (AGES.tolist(), cell.strip())


@pytest.mark.parametrize("row", [1, 2, 5])
@pytest.mark.parametrize("title", [[], [["Survey"], []]])
def test_a_remark_beside_the_table_is_no_header(tmp_path, row, title):
    rows = [["y", "age"], *map(list, zip(ONES * 1, AGES, strict=True))]
    rows[row] += [None, "Mean age:", 41.3, "check this"]
    cells = pd.DataFrame([dict(enumerate(row)) for row in (*title, *rows)])
    cells.to_excel(path := tmp_path / "book.xlsx", header=False, index=False)
    assert read_table(path).age.tolist() == AGES.tolist()
    assert ones(build_problem("y ~ 1", path)) == ONES.tolist()


@pytest.mark.parametrize("twins", [("0007", "7"), ("P007", "P7"), ("ab1", "AB1")])
def test_ids_that_may_be_one_person_are_named(saved, twins):
    path = saved("id,t,y\n{},1,0\n{},2,1\n8,1,1\n8,2,0\n".format(*twins))
    problem = build_problem("y ~ 1", path, id="id", occasion="t")
    assert len(problem.observations) == 3
    assert " and ".join(twins) in doubts(problem)[0]
    assert not doubts(build_problem("y ~ 1", table_of(path, text="id"), id="id", occasion="t"))


def waves(labels, in_order):
    table = pd.DataFrame({"id": np.arange(10).repeat(4), "t": labels * 10, "y": ONES})
    table = table if in_order else table.sample(frac=1, random_state=0)
    return build_problem("y ~ 1", table, id="id", occasion="t", covariance=AR1())


def test_occasions_with_two_numbers():
    for pattern in "W{} Y{}", "Month {} Year {}", "{}d {}w":
        labels = [pattern.format(small, large) for large in (1, 2) for small in (1, 2)]
        assert (waves(labels, False).outcomes, doubts(waves(labels, False))) == (labels, [])
    labels = [f"Wave {wave} Phase {phase}" for phase in (1, 2) for wave in (1, 2)]
    assert (waves(labels, True).outcomes, doubts(waves(labels, True))) == (labels, [])
    assert 'levels={"t": ["Wave 1 Phase 1", "Wave 1 Phase 2"' in doubts(waves(labels, False))[0]


@pytest.mark.parametrize(
    ("contents", "formula", "cause", "settled"),
    [
        ("y;x\n0;1\n1;2\n", "y ~ x", "Unknown column", {"separator": ";"}),
        ("y,x\n0,NA\n1,2\n0,3\n", "y ~ x", "such as 'NA'", {"missing": "NA"}),
        ('y,x\n0,"1,5"\n1,"2,5"\n', "y ~ x", "such as '1,5'", {"decimal": ","}),
        ("y,x\n0,é\n1,a\n".encode("cp1252"), "y ~ x", "not utf-8", {"encoding": "cp1252"}),
        ("y,x\nNein,1\nJa,2\n", "y ~ x", "Give the 0 and then the 1", {"levels": ["Nein", "Ja"]}),
        ("Title\ny,x\n0,1\n1,2\n", "y ~ x", "more cells than", None),
        ("Y,x\n0,1\n1,2\n", "y ~ x", "Unknown column", None),
        ("y,x\n0,20%\n1,30%\n", "y ~ x", "looks numeric", None),
        ("y,x\n0,1\n1,2\n1,5\nTotal,8\n", "y ~ x", "not binary", None),
        ("y,x,z\n0,1\n1,2,3\n", "y ~ x", "fewer cells", None),
        ('y,x,z\n0,1,"\n1,2,"\n1,3,a\n', "y ~ x", "quote is not closed", None),
        ("y,x\n0,31/01/2024\n1,28/02/2024\n", "y ~ x", "like dates", None),
    ],
)
def test_with_guessing_off_each_guess_is_left_to_the_user(saved, contents, formula, cause, settled):
    path = saved(contents)
    assert len(build_problem(formula, path).terms) == 2
    with pytest.raises(ProbitError, match=cause):
        fit(formula, path, guess=False)
    if settled:
        with warnings.catch_warnings(action="ignore", category=torchprobit.ProbitWarning):
            assert fit(formula, path, guess=False, **settled).llf == fit(formula, path).llf


def test_with_guessing_off_every_spelling_is_a_level_also_in_prediction(saved, tmp_path):
    levels = ["Full", "full", "N/A", "?", "-"]
    path = saved(pd.DataFrame({"y": AGES % 2, "g": np.resize(levels, 40)}).to_csv(sep=";"))
    for data, options in (path, {"separator": ";", "guess": False}), (read_table(path, separator=";", guess=False), {}):
        fit("y ~ g", data, **options).save(tmp_path / "fit")
        result = torchprobit.load(tmp_path / "fit")
        assert (len(result.params), result.nobs, result.notes) == (5, 40, [])
        assert result.predict(path).equals(result.predict())
    with pytest.raises(ProbitError, match="never had this value"):
        result.predict(pd.DataFrame({"g": ["FULL"]}))


def test_counts_as_presence():
    counts = pd.DataFrame({"sp_a": ONES * AGES, "sp b": AGES % 3, "sp_c": AGES % 2, "x": AGES})
    expected = fit("`sp_a` + `sp b` + sp_c ~ x", (counts > 0).assign(x=AGES), covariance="independent")
    for left in "I(sp* > 0)", "I(sp_a:sp_c>0)", "I(0 < sp*)", "I(sp_? > 0) + I(`sp b` > 0)":
        result = fit(f"{left} ~ x", counts, covariance="independent")
        assert result.llf == pytest.approx(expected.llf)
    assert build_problem("I(sp* > 0) - I(sp_c > 0) ~ x", counts).outcomes == ["I(sp_a > 0)", "I(`sp b` > 0)"]
    assert [
        len(build_problem(f"I({each} > 0) ~ 1", counts).outcomes) for each in ("sp_a*sp_c", "2* sp_a", "sp_a**2")
    ] == [1] * 3
    with pytest.raises(ProbitError, match=r"write I\(sp_a > 0\)"):
        build_problem("sp_a ~ x", counts)


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("y1 y2 ~ x income", "y1 + y2 ~ x + income"),
        ("y1 ~ x i.region", "y1 ~ x + C(region)"),
        ("y1 ~ c.x##i.urban", "y1 ~ x * C(urban)"),
    ],
)
def test_statas_notation_is_translated(households, formula, meant):
    with pytest.raises(ProbitError, match=re.escape(f"Stata's notation. Write it as {meant!r}")):
        build_problem(formula, households)


def test_a_table_of_the_wrong_shape_gets_its_cause(saved, households):
    table = households[["y1", "y2", "x"]][:20].reset_index(drop=True)
    for data in table.T, saved(table.T.to_csv(header=False)), saved(table.T.to_csv(), "numbered.csv"):
        with pytest.raises(ProbitError, match="transposed"):
            build_problem("y1 + y2 ~ x", data)
    headless = table.to_csv(header=False, index=False)
    for data in saved(headless), pd.read_csv(io.StringIO(headless)):
        with pytest.raises(ProbitError, match="no header"):
            build_problem("y1 + y2 ~ x", data)
    with pytest.raises(ProbitError, match=r"Choose from: y1, y2, x\.$"):
        build_problem("y3 ~ z", table)
    with pytest.raises(ProbitError, match=r"only on the first row.*ffill"):
        build_problem("y ~ 1", saved("id,t,y\n1,1,0\n,2,1\n2,1,1\n,2,0\n"), id="id", occasion="t")


def test_sparse_columns(households):
    dense = households[["y1", "y2", "urban", "x"]]
    sparse = dense.astype({"y1": "Sparse[int]", "y2": "Sparse[bool]", "urban": pd.SparseDtype(float, 0)})
    result = fit("y1 + y2 ~ urban * x", sparse)
    assert result.params.equals(fit("y1 + y2 ~ urban * x", dense).params)
    assert result.predict(sparse).equals(result.predict())


@pytest.mark.parametrize("kind", ["text", "category", "file"])
def test_no_label_can_write_to_the_terminal(households, saved, kind):
    table = households[["y1", "x"]].assign(g=np.where(households.urban, "\x1b[31mblue\x1b[0m", "\x1b]0;title\x07red"))
    table = table.rename(columns={"x": "x\x1b[2J"})
    data = {"text": table, "category": table.astype({"g": "category"}), "file": saved(table.to_csv(index=False))}[kind]
    result = fit("y1 ~ .", data)
    assert list(result.params.index) == ["y1: Intercept", "y1: x", "y1: g[T.red]"]
    assert result.predict(data).equals(result.predict())
    with pytest.raises(ProbitError) as raised:
        fit("y1 ~ 1", table.assign(y1="\x1b[2Jall"))
    assert "\x1b" not in str(raised.value) + result.summary()


def test_ditto_marks_in_rows_with_levels_of_their_own(saved):
    notes = ["ok", '"', '"', '"', '"']
    text = "".join(f"{i % 2},{i / 10},{notes[i % 5]},{'North' if i < 200 else 'South'}\n" for i in range(400))
    assert len(build_problem("y ~ x", saved("y,x,note,region\n" + text)).table) == 400


def test_a_workbooks_true_numbers_do_not_set_the_decimal_mark_of_its_text(tmp_path):
    pd.DataFrame({"x": [1.125, "0,346", "1,303", 2]}).to_excel(path := tmp_path / "book.xlsx", index=False)
    assert read_table(path).x.tolist() == [1.125, 0.346, 1.303, 2]


def test_the_codes_of_a_labelled_file_stay_its_codes(tmp_path):
    codes = pd.DataFrame({"y": ONES * 1, "z": AGES % 2 + 1, "g": AGES % 3 + 1, "age": [999, *AGES[1:]]})
    labels = {
        "y": {0: "Yes", 1: "No"},
        "z": {1: "No", 2: "Yes"},
        "g": dict(enumerate("abc", 1)),
        "age": {999: "Refused"},
    }
    path = labelled(tmp_path, "dta", codes, labels)
    assert ones(build_problem("y ~ 1", path, levels=[0, 1])) == ONES.tolist()
    with pytest.raises(ProbitError, match="must be its two values"):
        build_problem("y ~ 1", read_table(path), levels=[0, 1])
    with warnings.catch_warnings(action="ignore", category=torchprobit.ProbitWarning):
        result = fit("y + z ~ g + age", path, missing="Refused")
        assert np.allclose(result.probability("y=1"), result.predict().y)
        some = codes.z == 1
        assert result.predict(codes[some], given="observed").equals(result.predict(path, given="observed")[some])


def test_labels_that_do_not_make_a_factor_are_still_heard(tmp_path):
    labels = {"y": {1: "poor", 4: "Don't know"}, "g": {0: "North", 1: "Other", 2: "Other"}}
    path = labelled(tmp_path, "dta", {"y": AGES % 4 + 1, "g": AGES % 3}, labels)
    found = " ".join(doubts(build_problem("y ~ g", path, response="ordinal")))
    assert "Don't know" in found
    assert "write C(g)" in found


def test_the_next_row_number_is_no_count(saved):
    table = pd.DataFrame({"y": np.where(ONES, "yes", "no"), "site": [*np.resize(["Leeds", "York"], 39), "Hull"]})
    assert len(read_table(saved(table.to_csv()))) == len(read_table(saved(table.site.to_csv()))) == 40


def test_rows_of_extremes_could_be_data_and_are_named(saved):
    with pytest.warns(torchprobit.GuessWarning, match="'Min, .* and 'Max, .*kept as data"):
        assert len(read_table(saved(with_footers("min", "max")))) == 42


def test_a_row_that_says_it_is_missing_is_kept(saved):
    assert read_table(saved("x,z\n1,2\nNA,NA\n,\n3,4\n")).x.isna().tolist() == [False, True, False]
    assert read_table(saved("x\r\r\n1\r\r\n\r\r\n3\r\r\n")).x.isna().tolist() == [False, True, False]


def test_a_code_for_missing_in_text():
    table = pd.DataFrame({"y": ONES, "age": np.array([-99.0, *AGES[1:]]).astype(str)})
    assert len(build_problem("y ~ age", table_of(table, missing=-99)).table) == 39


@pytest.mark.slow
@pytest.mark.parametrize("order", ["1.8 1.9 1.10 1.11", "98 99 00 01", "D-7 D-1 D0 D7", "0.25 0.50 1.00 1.50"])
def test_occasions_in_a_file_that_are_not_plain_numbers(saved, order):
    path = saved(pd.DataFrame({"id": np.arange(10).repeat(4), "t": order.split() * 10, "y": ONES}).to_csv())
    result = fit("y ~ 1", path, id="id", occasion="t", covariance="ar1")
    assert list(result.sigma.index) == order.replace("0.50 1.00 1.50", "0.5 1 1.5").split()
    assert result.probability("observed", path).equals(result.probability("observed"))


def test_the_order_of_an_ordinal_outcomes_words():
    words = ["3 - good", "1 - poor", "2 - fair"]
    assert (
        "y: 1 - poor < 2 - fair < 3 - good."
        in build_problem("y ~ 1", pd.DataFrame({"y": words}), response="ordinal").notes
    )
    as_they_occur = pd.DataFrame({"y": pd.Categorical(["mid", "low", "top"], ["mid", "low", "top"])})
    assert "as they first occur" in doubts(build_problem("y ~ 1", as_they_occur, response="ordinal"))[0]


def test_a_scale_with_a_gap_and_prices_are_no_codes():
    table = pd.DataFrame({"y": np.resize([-2, -1, 1, 2], 40), "price": np.resize([19, 29, 99], 40)})
    assert not doubts(build_problem("y ~ price", table, response="ordinal"))


def test_as_an_ordinal_outcome_two_labels_keep_the_order_of_their_codes(tmp_path):
    path = labelled(tmp_path, "dta", {"y": ONES + 1}, {"y": {1: "Yes", 2: "No"}})
    assert ones(build_problem("y ~ 1", path, response="ordinal")) == ONES.tolist()
    assert ones(build_problem("y ~ 1", path, levels=np.array(["Yes", "No"]))) == ONES.tolist()


@pytest.mark.parametrize("statistics", ["mean std", "median mean std"])
def test_rows_of_statistics_under_one_column_of_fractions(saved, statistics):
    table = pd.DataFrame({"y": np.where(ONES, "yes", "no"), "bmi": 20 + AGES / 7}, [f"P{i}" for i in range(40)]).round(
        1
    )
    footers = table[["bmi"]].agg(statistics.split()).round(1).rename(str.title)
    assert len(read_table(saved(pd.concat([table, footers]).to_csv()))) == 40
    with pytest.warns(torchprobit.GuessWarning, match="kept as data"):  # A blank is no gap where it means no.
        assert len(read_table(saved(pd.concat([table.replace("no", ""), footers]).to_csv()))) > 40


def test_a_median_above_other_statistics_is_named(saved):
    with pytest.warns(torchprobit.GuessWarning, match="'Median, .*kept as data"):
        assert len(read_table(saved(with_footers("median", "mean", "std")))) == 41


@pytest.mark.slow
def test_no_last_rows_of_plain_tables_are_skipped_or_doubted(saved):
    names = [first + second for first in ("Al", "Bo", "Cy", "Di", "Ed", "Fa") for second in "abcdefghij"]
    for seed in range(100):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"y": rng.integers(2, size=60), "age": rng.integers(20, 70, 60) - 20 * (seed % 2)}, names)
        problem = build_problem("y ~ age", saved(table.to_csv()))
        assert (len(problem.table), doubts(problem)) == (60, []), seed


def test_arrow_columns_take_codes_for_missing():
    table = pd.DataFrame({"y": ONES, "age": [-99, *AGES[1:]], "g": ["a", "Refused", "b", "a"] * 10})
    arrow = table_of(table.convert_dtypes(dtype_backend="pyarrow"), missing=[-99, "Refused"])
    assert len(build_problem("y ~ age + g", arrow).table) == 29


def test_words_that_could_be_data_are_no_header_and_not_missing(saved):
    assert len(read_table(saved("job,y\nhead of school,Y\n" + "clerk,yes\nnurse,no\n" * 9))) == 19
    assert len(build_problem("y ~ C(g)", saved("y,g\n" + "0,1\n1,2\n1,Unknown\n0,NA\n" * 5)).terms) == 3
    assert read_table(saved("x\n1,5\n2,25\n0,75\n")).x.tolist() == [1.5, 2.25, 0.75]


@pytest.mark.parametrize("term", ["`a::b`", "I(g == 'a::b')", "I(x[::1])"])
def test_two_colons_are_not_taken_for_statas_notation(term):
    table = pd.DataFrame({"y": ONES, "x": AGES, "a::b": AGES, "g": np.where(AGES > 40, "a::b", "c")})
    assert len(build_problem(f"y ~ {term}", table).terms) == 2


def test_levels_for_the_weights_are_refused():
    table = pd.DataFrame({"y": ONES, "x": AGES, "w": 1 + AGES % 2})
    with pytest.raises(ProbitError, match="Unknown column in levels 'w'"):
        build_problem("y ~ x", table, weights="w", levels={"w": [2, 1]})


def chooser_rows(values):
    """With an attribute `s` that takes these values, and a number `k` for each chooser."""
    generator = np.random.default_rng(0)
    table = pd.DataFrame({f"s_{name}": generator.choice(values, 200) for name in "ab"})
    return table.assign(mode=generator.choice(["a", "b"], 200), k=generator.integers(1, 4, 200))


def test_an_attribute_of_true_and_false_as_text_is_a_factor():
    assert "s[T.true]" in fit("mode ~ s", chooser_rows(["true", "false"]), response="multinomial").params


def test_declared_levels_hold_with_a_row_for_each_chooser():
    table, levels = (
        chooser_rows(["low", "mid", "high"]),
        {"mode": ["a", "b"], "s": ["mid", "low", "high"], "k": [3, 2, 1]},
    )
    result = fit("mode ~ s | k", table, response="multinomial", levels=levels)
    assert [*result.params.index] == ["s[T.low]", "s[T.high]", "b: Intercept", "b: k[T.2]", "b: k[T.1]"]
    pd.testing.assert_frame_equal(result.predict(table), result.predict())


def test_declared_levels_hold_for_a_covariate_both_in_and_out_of_c():
    table = pd.DataFrame({"y": ONES, "x": AGES, "k": 1 + AGES % 4 % 3})
    problem = build_problem("y ~ C(k) + x:k", table, levels={"k": [3, 2, 1]})
    assert [term for _, term in problem.terms][1:3] == ["C(k)[T.2]", "C(k)[T.1]"]


def test_an_attributes_text_is_read_with_the_declared_decimal_mark():
    found = fit("mode ~ s", chooser_rows(["1.250", "2.500"]), response="multinomial", decimal=",")
    plain = fit("mode ~ s", chooser_rows([1250, 2500]), response="multinomial")
    assert found.params["s"] == pytest.approx(plain.params["s"])


def test_a_guess_about_an_attributes_text_is_told():
    found = build_problem("mode ~ s", chooser_rows(["1,5", "2,5"]), response="multinomial")
    assert any(note.startswith("s_a: numbers such as") for note in found.notes)
