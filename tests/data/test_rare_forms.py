"""Spellings and types that few tables have."""

import pandas as pd
import pytest

from torchprobit import fit
from torchprobit.data import read_table


@pytest.mark.parametrize(
    "spelt",
    [
        lambda times: times.dt.strftime("%d %b %Y %I:%M %p"),
        lambda times: times.dt.strftime("%Y/%m/%d %H:%M:%S"),
        lambda times: pd.Series(times.dt.to_pydatetime().tolist(), dtype=object),
    ],
    ids=["twelve hours", "slashes", "objects"],
)
def test_times_of_day_count_as_fractions_of_a_day(households, spelt):
    minutes = (households["x"].to_numpy() * 900).round()
    times = pd.Series(pd.Timestamp("2024-03-20") + pd.to_timedelta(minutes, unit="min"))
    frame = pd.DataFrame({"y": households["y1"].to_numpy(), "days": minutes / 1440, "time": spelt(times)})
    assert fit("y ~ time", frame).params.iloc[1] == pytest.approx(fit("y ~ days", frame).params.iloc[1], rel=1e-6)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_its_mark(saved, encoding):
    table = read_table(saved("y,town\n1,Köln\n0,Bath\n".encode(encoding)))
    assert table.to_numpy().tolist() == [[1, "Köln"], [0, "Bath"]]
