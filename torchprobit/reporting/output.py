"""Tables and figures, for the terminal and for files."""

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from torchprobit.atomic import write_whole
from torchprobit.results.latex import latex_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_table(frame: pd.DataFrame, path: Path, shown: pd.DataFrame | None = None) -> str:
    """Write a CSV file. What is `shown`, by default the same, goes beside it as LaTeX, and is returned as Markdown."""
    shown = frame if shown is None else shown
    write_csv(frame, path)
    cells = [[*map(_cell, row)] for row in shown.itertuples(index=False)]
    write_whole(path.with_suffix(".tex"), f"{latex_table([*map(str, shown.columns)], [cells])}\n".encode())
    return as_markdown(shown)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    write_whole(path, as_csv(frame).encode())


def write_figure(figure: "Figure", path: Path) -> None:
    """As a PNG file, and beside it as a PDF with its fonts embedded, as journals ask."""
    from matplotlib import rc_context

    with rc_context({"pdf.fonttype": 42}):
        for suffix in ".png", ".pdf":
            figure.savefig(path.with_suffix(suffix))


def as_markdown(frame: pd.DataFrame) -> str:
    table = Table(*(Column(Text(str(name))) for name in frame.columns), box=box.MARKDOWN)
    for row in frame.itertuples(index=False):
        table.add_row(*(Text(_cell(value)) for value in row))
    drawn = io.StringIO()
    Console(file=drawn, width=1000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line for line in drawn.getvalue().splitlines() if line.strip())


def as_csv(frame: pd.DataFrame) -> str:
    """CSV in which no text is a live spreadsheet formula."""
    return frame.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(value: object) -> object:
    live = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if live and not re.fullmatch(r"-[\d.]+", str(value)) else value


def _cell(value: object) -> str:
    if isinstance(value, float):
        if 100 <= abs(value) < 1e7:  # A large negative number is a log-likelihood, which needs its decimals.
            return f"{value:.3f}".rstrip("0").rstrip(".") if value < 0 else f"{value:.1f}".removesuffix(".0")
        return "" if pd.isna(value) else f"{value:.3g}"
    return "" if value is None or value is pd.NA else str(value)
