"""Tables and figures, for the terminal and for files."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_table(frame: pd.DataFrame, path: Path) -> str:
    """Write a CSV file in which no text is a live spreadsheet formula, and return the table as Markdown."""
    frame.map(_inert).rename(columns=_inert).to_csv(path, index=False)
    table = Table(*(Column(Text(str(name))) for name in frame.columns), box=box.MARKDOWN)
    for row in frame.itertuples(index=False):
        table.add_row(*(Text(_cell(value)) for value in row))
    drawn = io.StringIO()
    Console(file=drawn, width=1000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line for line in drawn.getvalue().splitlines() if line.strip())


def new_figure(width: float, height: float) -> "Figure":
    """A figure that needs no display. Matplotlib is imported here because a plain fit should not wait for it."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.3f}".rstrip("0").rstrip(".") if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)
