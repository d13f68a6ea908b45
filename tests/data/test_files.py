import pandas as pd
import pytest

from torchprobit import ProbitError
from torchprobit.data import read_table

CLEAN = "y,âge,group\n1,2.5,a\n0,,b\n1,-4,a\n"
EXPECTED = pd.DataFrame({"y": [1, 0, 1], "âge": [2.5, None, -4], "group": ["a", "b", "a"]})
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title": ("Survey\r\n\r\n" + CLEAN.replace("\n", "\r\n")).encode(),
    "padded title": ("Survey,,\n,,\n" + CLEAN).encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "typeset minus": CLEAN.replace("-", "\N{MINUS SIGN}").encode(),
    "spelt missing": CLEAN.replace(",,", ",N/A ,").encode(),
}


def assert_expected(frame):
    assert list(frame) == list(EXPECTED)
    assert frame.astype(object).fillna("missing").to_dict() == EXPECTED.astype(object).fillna("missing").to_dict()


@pytest.mark.parametrize("contents", SAVED.values(), ids=SAVED)
def test_text_as_people_save_it(tmp_path, contents):
    path = tmp_path / "école (1).csv"
    path.write_bytes(contents)
    assert_expected(read_table(path))


@pytest.mark.parametrize(("suffix", "writer"), [("xlsx", "to_excel"), ("parquet", "to_parquet")])
def test_other_formats(tmp_path, suffix, writer):
    getattr(EXPECTED, writer)(tmp_path / f"table.{suffix}", index=False)
    assert_expected(read_table(tmp_path / f"table.{suffix}"))


@pytest.mark.parametrize("columns", [["y"], ["y", "âge"]])
def test_a_header_with_an_unnamed_index_is_no_title(tmp_path, columns):
    EXPECTED[columns].to_csv(tmp_path / "table.csv")
    assert read_table(tmp_path / "table.csv")["y"].tolist() == [1, 0, 1]


def test_stata(tmp_path):
    EXPECTED.to_stata(tmp_path / "table.dta", write_index=False, version=118)
    assert_expected(read_table(tmp_path / "table.dta"))


@pytest.mark.parametrize(
    ("contents", "option", "value"),
    [
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}, 2.5),
        ("y;âge\n1;1,234\n0;12\n".encode(), {"decimal": ","}, 1.234),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, contents, option, value):
    (path := tmp_path / "table.csv").write_bytes(contents)
    with pytest.raises(ProbitError, match=next(iter(option))):
        read_table(path)
    assert read_table(path, **option)["âge"][0] == value


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [("a.csv", "", "empty"), ("a.csv", "x,x\n1,2\n", "more than once"), ("a.xlsx", "no workbook", "not a zip file")],
)
def test_unreadable_files(tmp_path, name, contents, cause):
    (tmp_path / name).write_text(contents)
    with pytest.raises(ProbitError, match=cause):
        read_table(tmp_path / name)
