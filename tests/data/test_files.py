"""Files as people save them."""

import csv
import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
import xlwt

import torchprobit
from torchprobit import ProbitError, fit
from torchprobit.data import read_table
from torchprobit.data.problem import build_problem
from torchprobit.data.reading import TableFile

CLEAN = "y,âge,group\n1,2.5,a\n0,,b\n1,-4,a\n"
EXPECTED = pd.DataFrame({"y": [1, 0, 1], "âge": [2.5, None, -4], "group": ["a", "b", "a"]})
HEADER, BODY = CLEAN.split("\n", 1)
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "title": "Survey\r\n\r\n" + CLEAN.replace("\n", "\r\n"),
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace(",a", ', "a"'),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "typeset minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "spelt missing": CLEAN.replace(",,", ",N/A ,"),
    "error in a formula": CLEAN.replace(",,", ",#DIV/0!,"),
    "trailing separator": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "second header": HEADER + "\nIs it so?,How old?,Which group?\n" + BODY,
    "repeated header": CLEAN.replace("1,-4", HEADER + "\n1,-4"),
    "footnote": CLEAN + "\nSource: a survey\n",
    "total": CLEAN + "Total,-1.5,\n",
    "hint for Excel": "sep=;\n" + CLEAN.replace(",", ";"),
}


def assert_expected(frame, expected=EXPECTED):
    assert list(frame) == list(expected)
    assert frame.astype(object).fillna("missing").to_dict() == expected.astype(object).fillna("missing").to_dict()


@pytest.mark.parametrize("contents", SAVED.values(), ids=SAVED)
def test_text_as_people_save_it(saved, contents):
    assert_expected(read_table(saved(contents)))


def to_xls(frame, path):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for row, cells in enumerate([list(frame), *frame.astype(object).to_numpy()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, None if pd.isna(cell) else cell)
    book.save(path)


def to_zip(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data/table.csv", frame.to_csv(index=False))
        archive.writestr("__MACOSX/data/._table.csv", b"\0\5")
        archive.writestr("README.txt", "About the data")


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "ods": lambda frame, path: frame.to_excel(path, index=False),
    "xls": to_xls,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "csv.xz": lambda frame, path: frame.to_csv(path, index=False),
    "csv.bz2": lambda frame, path: frame.to_csv(path, index=False, compression={"method": "bz2", "compresslevel": 1}),
    "zip": to_zip,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(tmp_path, suffix):
    table = EXPECTED.rename(columns={"âge": "age"})
    WRITERS[suffix](table, tmp_path / f"table.{suffix}")
    assert_expected(read_table(tmp_path / f"table.{suffix}"), table)


@pytest.mark.parametrize("columns", [["y"], ["y", "âge"]])
def test_a_header_with_an_unnamed_index_is_no_title(tmp_path, columns):
    EXPECTED[columns].to_csv(tmp_path / "table.csv")
    assert read_table(tmp_path / "table.csv")["y"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    "contents",
    ["row,y,x\n1,0,5,\n2,1,6,\n3,1,7,\n", '"y" "x"\n"1" 0 5\n"2" 1 6\n"3" 1 7\n', "y,x\n1,0,5\n2,1,6\n3,1,7\n"],
)
def test_row_numbers_shift_no_column(saved, contents):
    assert read_table(saved(contents))[["y", "x"]].to_numpy().tolist() == [[0, 5], [1, 6], [1, 7]]


@pytest.mark.parametrize(
    ("cells", "other", "expected"),
    [
        (["1.250", "950"], "2,5", [1250, 950]),
        (["1.250", "0.950"], "2", [1.25, 0.95]),
        (["1,250", "950"], "2.5", [1250, 950]),
        (["1,250", "9"], "2,5", [1.25, 9]),
        (["1.250,5", "2.000"], "2", [1250.5, 2000]),
        (["1 250", "2\u00a0000,5"], "2", [1250, 2000.5]),
        (["1'250.5", "2\u2019000"], "2", [1250.5, 2000]),
        (["1,23,456", "12"], "2", [123456, 12]),
        (["$1,250.50", "($3.00)"], "2", [1250.5, -3]),
        (["$26,224", "$3,000"], "2", [26224, 3000]),
        (["12 %", "7,5%"], "2", [12, 7.5]),
    ],
)
def test_numbers_as_people_write_them(saved, cells, other, expected):
    assert read_table(saved("x;z\n" + "".join(f"{cell};{other}\n" for cell in cells)))["x"].tolist() == expected


@pytest.mark.parametrize(("mark", "other"), [",.", ".,"])
def test_an_ambiguous_number_names_the_column_and_the_option(saved, mark, other):
    path = saved(f"y;âge\n1;1{mark}234\n0;12\n")
    with pytest.raises(ProbitError, match=r"'âge'.*decimal="):
        read_table(path)
    assert [read_table(path, decimal=decimal)["âge"][0] for decimal in (mark, other)] == [1.234, 1234]
    assert build_problem("y ~ 1", path).outcomes == ["y"]  # The fault is in a column that is not used.


@pytest.mark.parametrize(("page", "words"), [("cp1250", ["płeć", "Łódź"]), ("cp1251", ["город", "Москва"])])
def test_the_formulas_names_tell_the_code_page(saved, page, words):
    path = saved(f"y,{words[0]}\n0,{words[1]}\n1,A\n1,{words[1]}\n0,A\n".encode(page))
    assert build_problem(f"y ~ {words[0]}", path).terms[1] == ("y", f"{words[0]}[T.{words[1]}]")


@pytest.mark.parametrize(
    ("contents", "is_level"),
    [
        ("g,x\nEU,1\nNA,2\nAPAC,3\n", True),
        ("region,x\nEurope,1\nNA,2\nAsia,3\n", True),
        ('"g","x"\n"a",1\n"NA",NA\n"b",3\n', True),
        ('"g","x"\n"EU",1\nNA,2\n"AS",3\n', False),
        ("g,x\nEU,NA\nNA,2\nAS,3\n", False),
        ("g,x\nM,1\nNA,2\nF,3\n", False),
        ("g,x\nLOW,1\nNA,2\nMID,3\n", False),
        ("g,x\nYES,1\nNA,2\nNO,3\n", False),
    ],
)
def test_na_is_a_level_where_the_file_shows_that(saved, contents, is_level):
    path = saved(contents)
    assert read_table(path).iloc[:, 0].notna().tolist() == [True, is_level, True]
    assert read_table(path, missing="NA").iloc[:, 0].notna().tolist() == [True, False, True]


def test_a_folder_of_parquet_files_is_one_table(tmp_path):
    frame = pd.DataFrame({"y": [0, 1, 1, 0], "x": [1, 2, 3.5, -99], "year": [2023, 2023, 2024, 2024]})
    frame.to_parquet(tmp_path / "years", partition_cols=["year"])
    (tmp_path / "years/_SUCCESS").touch()
    pd.testing.assert_frame_equal(read_table(tmp_path / "years"), frame, check_dtype=False)
    frame[:2].astype(int).to_parquet(tmp_path / "part-0.parquet")
    frame[2:].drop(columns="year").to_parquet(tmp_path / "part-1.parquet")
    files = TableFile(tmp_path / "part-*.parquet", missing={"x": -99})
    assert build_problem("y ~ x", files).table.x.tolist() == [1, 2, 3.5]
    with pytest.raises(ProbitError, match=r"part-1\.parquet lacks the column 'year'"):
        build_problem("y ~ year", files)
    (tmp_path / "part-2.parquet").write_bytes(b"")
    with pytest.raises(ProbitError, match=r"part-2\.parquet: it is not a Parquet file"):
        build_problem("y ~ x", files)


def test_a_header_in_another_letter_case(saved):
    problem = build_problem("y ~ C(c)", saved("Y,C\n0,1\n1,2\n1,1\n0,2\n"))
    assert (problem.terms[1], problem.notes[0]) == (("y", "C(c)[T.2]"), "The column Y is taken for y.")


@pytest.mark.parametrize("contents", ["x;version\n1.190;1.1\n950;1.2\n", "x\ty\n1.191\t0\n951\t1\n"])
def test_numbers_that_look_grouped_are_never_taken_for_decimals(saved, contents):
    with pytest.raises(ProbitError, match="decimal="):
        read_table(saved(contents))


@pytest.mark.parametrize(
    ("contents", "n_rows"),
    [
        ("profile,age\nyoung,25\nold,65\naverage,45\n", 3),
        ("g,h\nnorth,a\n" + "west,b\n" * 6, 7),
        ("ward,y\n" + "Spine,1\n" * 300 + "Total,0\n" * 5, 305),
        ("ward,y\n" + "Spine,1\n" * 30 + "Total knee,0\n", 31),
        ("ward,y\n" + "Spine,1\n" * 30 + "Total,30\n", 30),
        ("id,age,y\n" + "7,40,1\n8,50,0\n" * 15 + ",1350,15\n", 30),
    ],
)
def test_only_rows_that_are_no_data_are_skipped(saved, contents, n_rows):
    assert len(read_table(saved(contents))) == n_rows


@pytest.mark.filterwarnings("ignore:Left out 7 of 400 rows")
def test_prediction_reads_a_file_as_the_fitted_one_was(saved, households, tmp_path):
    table = households.assign(rent=(1000 + 300 * households.x).round().astype(int), age=households.urban * 9 + 30)
    written = table.assign(
        rent=table.rent.map("{:,}".format).str.replace(",", "."), age=table.age.mask(table.x > 2, -99)
    )
    path = saved(written.to_csv(sep=";", decimal=","))
    fit("y1 ~ rent + age", read_table(path, missing=-99)).save(tmp_path / "fit")
    result = torchprobit.load(tmp_path / "fit")
    with pytest.warns(UserWarning, match=r"1 of 2 rows have NaN|read as"):
        found = result.predict(saved("rent;age\n1.190;30\n1.200;-99\n", "new.csv")).y1
    assert found[0] == result.predict(pd.DataFrame({"rent": [1190], "age": 30})).y1[0]
    assert np.isnan(found[1])
    with pytest.warns(UserWarning, match="45% is read as 45"):
        result.predict(pd.DataFrame({"rent": ["45%"], "age": 30}))


@pytest.mark.slow
def test_very_many_columns_and_a_huge_cell_are_no_obstacle(saved):
    wide = (
        "y,x,"
        + ",".join(f"marker_{j}" for j in range(20_000))
        + "".join(f"\n{i % 2},{i}" + ",0" * 20_000 for i in range(6))
    )
    huge = "y,x,note" + "".join(f'\n{i % 2},{i},"{"a, b " * 10**6 * (i == 1)}"' for i in range(6))
    for contents in wide, huge:
        assert build_problem("y ~ x", saved(contents)).table.x.tolist() == [*range(6)]


def test_a_quote_that_is_never_closed_costs_no_row(saved):
    with pytest.warns(torchprobit.GuessWarning, match="quote that its cell does not close"):
        assert read_table(saved('y,x\n1,"a\n0,b\n1,c\n')).x.tolist() == ['"a', "b", "c"]


def test_closed_quotes_between_spaces_raise_no_doubt(saved):
    path = saved('"town" "cover" "y"\n"New York" "full" 1\n"Bath" "none at all" 0\n"Ely"  "full"  1\n')
    for table in read_table(path), read_table(path, separator=" ", guess=False):
        assert table.to_numpy().tolist() == [["New York", "full", 1], ["Bath", "none at all", 0], ["Ely", "full", 1]]


def test_missing_codes(saved):
    path = saved("id,y,x,g\n99,0,-99.0,a\n2,1,99,refused\n3,99,1,b\n4,0,2,b\n5,1,3,a\n")
    assert read_table(path, missing={"x": -99}).isna().sum().tolist() == [0, 0, 1, 0]
    problem = build_problem("y ~ x", TableFile(path, missing=[99, -99]), cluster="g")
    assert problem.table.x.tolist() == [1, 2, 3]
    assert "x: 1 cells with 99 or -99 are read as missing." in problem.notes


def test_ids_and_clusters_keep_their_spelling(saved):
    path = saved("id,t,y\n1.1,1,0\n1.1,2,1\n1.10,1,1\n1.10,2,0\n01,1,1\n1,1,0\n")
    assert len(build_problem("y ~ 1", path, id="id", occasion="t").observations) == 4
    assert build_problem("y ~ 1", path, cluster="id").clusters.tolist() == [0, 0, 1, 1, 2, 3]
    with pytest.raises(ProbitError, match=r"1\.1 and 1\.10.*text="):
        build_problem("y ~ 1", read_table(path), cluster="id")
    assert build_problem("y ~ 1", read_table(path, text="id"), cluster="id").clusters.max() == 3


def test_a_workbook_is_cleaned_as_text_is(tmp_path):
    rows = [["Visits"], [], [" y ", 2020, "cover", "x", "x"], [1, 1.125, "None "], [0, " 2,5", "Full"], [1, 3, "None"]]
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame([["About"], ["the y and the cover"]]).to_excel(book, sheet_name="Notes", header=False, index=False)
        pd.DataFrame([dict(enumerate(row)) for row in rows]).to_excel(
            book, sheet_name="Data", header=False, index=False
        )
    table = build_problem("y ~ `2020` + cover", path).table
    assert table.to_dict("list") == {"y": [1, 0, 1], "2020": [1.125, 2.5, 3], "cover": ["None", "Full", "None"]}
    with pytest.raises(ProbitError, match="'x' more than once"):
        build_problem("y ~ x", path)
    with pytest.raises(ProbitError, match="Notes, Data"):
        build_problem("a ~ b", path)
    with pytest.raises(ProbitError, match="Did you mean 'Data'"):
        read_table(path, sheet="data")


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labels_make_a_factor_only_if_every_value_has_one(tmp_path, suffix):
    frame = pd.DataFrame({"children": [0, 1, 2], "sex": [2, 1, -9], "twice": [1, 2, 3]})
    labels = {
        "children": {0: "none"},
        "sex": {1: "male", 2: "female", -9: "refused"},
        "twice": {1: "a", 2: "a", 3: "b"},
    }
    getattr(pyreadstat, f"write_{suffix}")(frame, path := tmp_path / f"table.{suffix}", variable_value_labels=labels)
    table = read_table(path, missing=-9)
    assert (table.children.tolist(), table.twice.tolist()) == ([0, 1, 2], [1, 2, 3])
    assert (table.sex.cat.categories.tolist(), table.sex.cat.codes.tolist()) == (["male", "female"], [1, 0, -1])


@pytest.mark.parametrize("convert", [polars.from_pandas, polars.LazyFrame, pyarrow.Table.from_pandas])
def test_polars_and_arrow_tables(households, convert):
    table = households.reset_index(drop=True)
    expected, found = (fit("y1 + y3 ~ x + region", each) for each in (table, convert(table)))
    assert found.params.equals(expected.params)
    assert found.predict(convert(table)).equals(expected.predict())


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", "x,x\n1,2\n", "more than once"),
        ("a.xlsx", "no workbook", "not a zip file"),
        ("a.csv", "id,y,x\n1,0,2,5\n2,1,3,5\n", "more cells than"),
        ("a.txt", "y x z\n" + "1 2 3\n" * 30 + "1 3\n", "not plain which one"),
        ("a.rds", gzip.compress(b"X\n", mtime=0), "rds files are not read"),
        ("a.bin", bytes(range(256)) * 4, "neither text"),
    ],
)
def test_unreadable_files(saved, name, contents, cause):
    with pytest.raises(ProbitError, match=cause):
        read_table(saved(contents, name))


def test_a_missing_extra_is_named(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ProbitError, match=r"pip install \"\.\[files\]\""):
        read_table(saved("$FL2", "a.sav"))


def random_table(rng):
    n = rng.integers(8, 40)
    levels = rng.choice(["None", "Köln", "two words", 'say "so"', "a, b; c", "Full"], rng.integers(2, 4), replace=False)
    table = pd.DataFrame(
        {
            "y": np.arange(n) % 2,
            "rent": rng.integers(100, 3000, n),
            "größe": np.round(rng.normal(size=n) * 10.0 ** rng.integers(0, 5), 2) + 0.25 * (np.arange(n) == 0),
            "kind of cover": np.resize(levels, n),
        }
    )
    table.loc[[2, 5], "größe"] = np.nan
    return table[rng.permutation(table.columns)]


def as_text(table, rng):
    separator, missing = rng.choice([",", ";", "\t", "|", " "]), rng.choice(["", "NA", ".", "#N/A", "NULL"])
    point, group = (".", rng.choice(["", ",", "'"])) if rng.random() < 0.5 else (",", rng.choice(["", ".", "\u00a0"]))
    marks, pad = {ord("."): point, ord(","): group}, " " * (rng.random() < 0.3 and separator != " ")

    def written(cell):
        if pd.isna(cell):
            return missing or "NA" * (separator == " ")
        return pad + (cell if isinstance(cell, str) else f"{cell:,{'.2f' * isinstance(cell, float)}}".translate(marks))

    rows = [[*map(written, row)] for row in table.astype(object).to_numpy()]
    if rng.random() < 0.3 and separator != " ":
        rows = [[*row, ""] for row in rows]
    above = [["Results of the survey"], []] * (rng.random() < 0.3 and separator != " ")
    questions = [[f"What is your {name}?" for name in table]] * (rng.random() < 0.3)
    quoting, ending = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n", "\r"])
    writer = csv.writer(text := io.StringIO(), delimiter=separator, quoting=int(quoting), lineterminator=ending)
    writer.writerows([*above, list(table), *questions, *rows[:4], *[[]] * rng.integers(2), *rows[4:]])
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def save_somehow(table, rng, folder):
    if rng.random() < 0.15:
        suffix = rng.choice(["xlsx", "xls", "parquet", "feather", "zip"])
        WRITERS[suffix](table, path := folder / f"table.{suffix}")
    else:
        path, contents = folder / rng.choice(["table.csv", "table.txt", "table.csv.gz"]), as_text(table, rng)
        path.write_bytes(gzip.compress(contents) if path.suffix == ".gz" else contents)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 100])
def test_a_random_table_comes_back_however_it_was_saved(tmp_path, first):
    for seed in range(first, first + 100):
        rng = np.random.default_rng(seed)
        path = save_somehow(table := random_table(rng), rng, tmp_path)
        used = build_problem("y ~ rent + größe + `kind of cover`", path).table
        pd.testing.assert_frame_equal(read_table(path), table, check_dtype=False, obj=f"seed {seed}")
        pd.testing.assert_frame_equal(used[list(table)], table.dropna(), check_dtype=False, obj=f"seed {seed}")


def damaged(contents, rng, pieces):
    for _ in range(rng.integers(1, 4)):
        at, length = (
            rng.integers(len(contents) + 1),
            rng.choice([0, 0, 1, 3, 30, 10**6], p=[0.3, 0.2, 0.3, 0.1, 0.05, 0.05]),
        )
        contents = contents[:at] + pieces[rng.integers(len(pieces))] + contents[at + length :]
    return contents


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 150])
@pytest.mark.filterwarnings("ignore::torchprobit.GuessWarning")
def test_a_damaged_file_gives_a_table_or_a_refusal(tmp_path, first):
    pieces, outcomes = [b"", b'"', b",", b"\n", b"\0", b"\xff", b";", b"1e999", b"-", b"\r", b" "], set()
    for seed in range(first, first + 150):
        rng = np.random.default_rng(seed)
        path = save_somehow(random_table(rng), rng, tmp_path)
        path.write_bytes(damaged(path.read_bytes(), rng, pieces))
        for read in read_table, lambda path: build_problem("y ~ rent + größe + `kind of cover`", path).table:
            try:
                outcomes.add(type(read(path)))
            except ProbitError as error:
                outcomes.add(ProbitError if len(str(error)) > 20 else str(error))
    assert outcomes == {pd.DataFrame, ProbitError}
