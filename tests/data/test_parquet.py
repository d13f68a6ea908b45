"""One table in several Parquet files, and files that expand beyond the memory."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from torchprobit import ProbitError
from torchprobit.data import read_table
from torchprobit.data.problem import build_problem
from torchprobit.data.reading import sizes


def write_parts(folder, *parts):
    for place, part in enumerate(parts):
        pq.write_table(pa.table(part), folder / f"{place}.parquet")
    return folder


def graded(*scales, ordered=True):
    return [pd.DataFrame({"y": pd.Categorical(scale.split(), scale.split(), ordered)}) for scale in scales]


@pytest.mark.parametrize("ordered", [True, False])
def test_parts_with_other_categories_keep_their_order(tmp_path, ordered):
    parts = graded("low high", "low mid high", "high top", ordered=ordered)
    for data in write_parts(tmp_path, *parts), pa.concat_tables(map(pa.table, parts)):
        assert "y: low < mid < high < top." in build_problem("y ~ 1", data, response="ordinal").notes


@pytest.mark.parametrize("scales", [("low high", "low mid"), ("low mid high", "high mid low")])
def test_parts_that_leave_the_order_open_are_asked_for_it(tmp_path, scales):
    with pytest.raises(ProbitError, match="order of the categories of 'y' is not known"):
        build_problem("y ~ 1", write_parts(tmp_path, *graded(*scales)), response="ordinal")


def test_a_folder_that_polars_partitioned(tmp_path):
    table = pd.DataFrame(
        {"y": [0, 1, 1, 0], "year": [2023, 2023, 2024, 2024], "town": ["a/b", "a/b", "São Paulo", "x"]}
    )
    polars.from_pandas(table).write_parquet(tmp_path / "parts", partition_by=["year", "town"])
    pd.testing.assert_frame_equal(read_table(tmp_path / "parts"), table, check_dtype=False)


def test_parts_may_differ_in_unused_columns_and_in_compatible_types(tmp_path):
    folder = write_parts(
        tmp_path,
        {
            "y": [True, False],
            "x": pa.array([1, 2], pa.int8()),
            "g": pa.array(["a", "b"]).dictionary_encode(),
            "n": [1, 2],
        },
        {
            "y": [1, 0],
            "x": pa.array([2.5, 4], pa.float32()),
            "g": pa.array(["b", "a"], pa.large_string()),
            "n": ["c", "d"],
        },
        {"y": [1], "x": [7.0], "g": [None], "n": [[1]]},
    )
    table = build_problem("y ~ x + g", folder).table
    assert table[["y", "x", "g"]].to_dict("list") == {"y": [1, 0, 1, 0], "x": [1, 2, 2.5, 4], "g": [*"abba"]}
    with pytest.raises(ProbitError, match=r"'n' is int64 in .*0\.parquet and string in .*one type"):
        build_problem("y ~ n", folder)


@pytest.mark.parametrize("pattern", ["", "*/*.parquet"])
def test_the_keys_of_partitions_keep_their_spelling(tmp_path, pattern):
    for key in "01", "1", "2":
        (tmp_path / f"site={key}").mkdir()
        write_parts(tmp_path / f"site={key}", {"y": [0, 1]})
    assert len(build_problem("y ~ C(site)", tmp_path / pattern).terms) == 3
    assert build_problem("y ~ 1", tmp_path / pattern, cluster="site").n_clusters == 3
    assert len(build_problem("y ~ site", tmp_path / pattern).terms) == 3


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip", "parquet", "long.parquet", "parts", "feather"])
def test_what_would_expand_beyond_the_memory_is_refused_before_it_has(tmp_path, monkeypatch, suffix):
    """The memory is 40 MB here, and each file holds 24 MB or more."""
    path, text, zeros = tmp_path / f"table.{suffix}", b"y\n" + b"0\n" * 12_000_000, {"y": np.zeros(3_000_000)}
    if suffix == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("table.csv", text)
    elif compress := {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}.get(suffix):
        path.write_bytes(compress(text[:120_000]) * 200)
    elif suffix == "parts":
        path = write_parts(tmp_path, zeros)
    elif suffix == "feather":
        pd.DataFrame(zeros).to_feather(path)
    else:
        pq.write_table(pa.table({"y": ["a" * 10_000] * 2400} if "long" in suffix else zeros), path)
    monkeypatch.setattr(sizes, "memory_limit", lambda: 40e6)
    with pytest.raises(ProbitError, match=r"table\..*expands to at least|Cannot read .* expands to at least"):
        read_table(path)
