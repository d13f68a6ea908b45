"""Tables, for the terminal and for files."""

import io
import re
from pathlib import Path

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text


def write_table(frame: pd.DataFrame, path: Path) -> str:
    """Write a CSV file, and return the table as Markdown."""
    path.write_text(as_csv(frame), encoding="utf-8")
    return as_markdown(frame)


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
        return "" if pd.isna(value) else f"{value:.3f}".rstrip("0").rstrip(".") if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None or value is pd.NA else str(value)
