import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchprobit
from torchprobit import ProbitError
from torchprobit.data.records import decode_table, encode_table

STORED = Path(__file__).parents[1] / "stored"


def assert_same(one, other):
    assert one.to_dict() == other.to_dict()
    assert one.summary() == other.summary()
    pd.testing.assert_frame_equal(one.predict(), other.predict(), check_index_type=False)
    pd.testing.assert_frame_equal(one.marginal_effects(), other.marginal_effects())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y1 + y2 + y3 ~ center(x) + region", {"covariance": "ar1"}),
        ("y1 ~ np.sqrt(income); y2 + y3 ~ x + y1", {"fixed": {"sigma[y1, y2]": np.float64(0.3), "y3: x": 0}}),
    ],
)
def test_a_saved_fit_comes_back_whole(households, tmp_path, formula, options):
    fit = torchprobit.fit(formula, households.astype({"region": "category"}), **options)
    fit.save(tmp_path / "fit")
    assert_same(torchprobit.load(tmp_path / "fit"), fit)
    assert_same(pickle.loads(pickle.dumps(fit)), fit)


def test_later_edits_of_the_table_do_not_reach_the_fit(households):
    frame = households.copy()
    fit = torchprobit.fit("y1 ~ x", frame)
    frame.loc[:, "x"] = 0.0
    pd.testing.assert_frame_equal(fit.predict(), fit.predict(households))


def test_columns_of_every_kind_survive():
    table = pd.DataFrame(
        {
            "number": [0.1, np.nan, -np.inf],
            "flag": [True, False, True],
            "nullable": pd.array([1, None, 3], dtype="Int64"),
            "word": ["é", None, "1"],
            "mixed": [1, "one", 2.5],
            "grade": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
            "day": pd.to_datetime(["2020-01-01", "2021-05-05", None]),
        },
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["group", None]),
    )
    pd.testing.assert_frame_equal(decode_table(json.loads(json.dumps(encode_table(table), allow_nan=False))), table)


def test_predictions_from_a_runs_folder(command, households, capsys):
    households.to_csv("old.csv")
    households.iloc[:4].drop(columns=["y1", "y2"]).to_csv("new.csv", sep=";")
    command("data=file", "data.path=old.csv", "data.formula=y1 + y2 ~ x + region", "hydra.run.dir=run")
    Path("old.csv").unlink()
    command("predict", "run", "new.csv", "--event", "any", "-o", "out.csv")
    written, fit = pd.read_csv("out.csv"), torchprobit.load("run")
    assert list(written) == ["row", "y1", "y2", "any"]
    assert np.allclose(written.iloc[:, 1:], fit.predict().assign(any=fit.probability("any"))[:4], atol=1e-3)
    households.iloc[:4].assign(region="south").to_csv("new.csv")
    for words, cause in (
        (["run", "new.csv"], "south"),
        (["gone", "new.csv"], "no saved fit"),
        (["run", "new.csv", "-o", "new.csv"], "overwrite"),
    ):
        with pytest.raises(SystemExit, match=cause):
            command("predict", *words)


def test_a_file_keeps_its_codes_and_its_empty_rows(command, households, capsys):
    fit = torchprobit.fit("y1 ~ x + C(region)", households.replace({"east": "01", "north": "02"}))
    Path("run").mkdir()
    fit.save("run/fit.json")
    Path("new.csv").write_text("x,region\n1,02\nNA,NA\n2,01\n")
    command("predict", "run", "new.csv", "-o", "out.csv")
    expected = fit.predict(pd.DataFrame({"x": [1, 2], "region": ["02", "01"]})).y1
    assert np.allclose(pd.read_csv("out.csv").y1, [expected[0], np.nan, expected[1]], equal_nan=True)
    assert "1 of 3 rows" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="overwrite"):
        command("predict", "run", "new.csv", "-o", "run/fit.json")


def test_damaged_newer_and_unsafe_files_are_refused(household_fit, tmp_path):
    household_fit.save(path := tmp_path / "fit.json")
    text = path.read_text()
    edits = {
        text[: len(text) // 2]: "damaged",
        "[]": "not a saved fit",
        text.replace('"format": 3', '"format": 4'): "format 4",
        text.replace("+ log(income) +", f"+ I(open('{tmp_path / 'made'}', 'w')) +"): "would run",
        text.replace("+ log(income) +", f"+ center(open('{tmp_path / 'made'}', 'w')) +"): "would run",
        text.replace("+ log(income) +", "+ np.load(income) +"): "would run",
    }
    for edited, cause in edits.items():
        path.write_text(edited)
        with pytest.raises(ProbitError, match=cause):
            torchprobit.load(path)
    assert torchprobit.load(path, trusted=True).llf == household_fit.llf
    assert not (tmp_path / "made").exists()
    with pytest.raises(ProbitError, match="Cannot write"):
        household_fit.save(tmp_path / "absent" / "fit.json")


def test_a_result_json_alone_opens_but_cannot_predict():
    stored, result = json.loads((STORED / "result_1/result.json").read_text()), torchprobit.load(STORED / "result_1")
    assert stored.items() <= result.to_dict().items()
    assert "age:smoke" in result.summary()
    with pytest.raises(ProbitError, match="no formula or table"):
        result.predict()


def test_a_stored_fit_of_format_1_predicts():
    fit = torchprobit.load(STORED / "fit_1.json")
    found = fit.predict(pd.DataFrame({"x": [0.0], "group": "b"})).iloc[0]
    assert found["y"] == pytest.approx(stats.norm.cdf(fit.params["y: Intercept"] + fit.params["y: group[T.b]"]))
    assert found["grade=low"] == pytest.approx(
        stats.norm.cdf(fit.params["grade: low|mid"] - fit.params["grade: group[T.b]"])
    )


@pytest.mark.parametrize(
    "recoded",
    [
        lambda codes: pd.cut(codes, 3),
        lambda codes: pd.Categorical(pd.period_range("2024-01", periods=3, freq="M")[codes]),
        pd.arrays.SparseArray,
        lambda codes: codes.astype(">i4"),
        lambda codes: codes.astype(np.longdouble),
    ],
    ids=["intervals", "periods", "sparse", "big-endian", "long double"],
)
def test_columns_of_rare_types_are_saved(households, recoded, tmp_path):
    column = recoded(np.arange(len(households)) % 3)
    fit = torchprobit.fit("y1 ~ x + g", households.assign(g=column))
    fit.save(tmp_path / "fit.json")
    np.testing.assert_allclose(torchprobit.load(tmp_path / "fit.json").predict(), fit.predict())
