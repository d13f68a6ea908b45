"""Figures of what the covariates do."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchprobit.data.reading.request import Reading
from torchprobit.data.sources import Table, table_of
from torchprobit.errors import ProbitError
from torchprobit.prediction.changes import values_to_show
from torchprobit.results.answers import Answers
from torchprobit.results.plots.canvas import new_figure, plain, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: With more coefficients than this, each term has a panel.
MOST_LISTED = 80
#: More panels than this would be too small to read.
MOST_PANELS = 24
#: A panel's least width, and the width beyond which panels move to another row.
PANEL_INCHES, MOST_INCHES = 2.2, 12
#: The width of a character and the height of a line, in Matplotlib's default font.
CHARACTER_INCHES, LINE_INCHES = 0.09, 0.17
#: A level's label is wrapped at this length.
LABEL_CHARACTERS = 24


def coefficients(result: Answers) -> "Figure":
    table = result.tidy().iloc[: len(result.terms)]
    if len(table) > MOST_LISTED and (counts := table["term"].value_counts()).max() > 12:
        return _by_term(table[table["term"].isin(counts.index[:MOST_PANELS])])
    figure = new_figure(7, min(1.2 + 0.25 * len(table), 200))
    axes, places = figure.subplots(), np.arange(len(table))
    colours = [f"C{code % 10}" for code in pd.factorize(table["outcome"].fillna(""))[0]]
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.hlines(places, table["lower"], table["upper"], colours)
    axes.scatter(table["estimate"], places, c=colours, zorder=3)
    axes.set_yticks(places, table.index, parse_math=False)
    axes.set(xlabel="estimate and 95% interval", ylim=(len(table) - 0.5, -0.5))
    return figure


def _by_term(table: pd.DataFrame) -> "Figure":
    figure, panels = _panels(table["term"].nunique(), share=False)
    for axes, (term, rows) in zip(panels, table.sort_values("estimate").groupby("term"), strict=True):
        places = np.arange(len(rows))
        colours = np.where(rows["p_value"] < 0.05, "C0", "0.7").tolist()
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.vlines(places, rows["lower"], rows["upper"], colours, linewidth=0.8)
        axes.plot(places, rows["estimate"], "k.", markersize=2)
        axes.set(title=plain(term), xticks=[])
    figure.supxlabel("outcomes in order of their estimates; blue 95% intervals leave out zero", fontsize="medium")
    return figure


def margins(
    result: Answers, variable: str | None = None, *, at: Mapping[str, Any] | None = None, **options: Any
) -> "Figure":
    """A panel for each event, and a line for each group and each other covariate with several values in `at`."""
    at = dict(at or {})
    if (variable := variable or next((name for name in at if np.ndim(at[name])), None)) is None:
        raise ProbitError('Name the covariate to plot against, as in plot("margins", variable="age").')
    usual, is_continuous = values_to_show(result._rows(_table(options)), variable)
    at[variable] = list(at[variable]) if np.ndim(at.get(variable, 0)) else usual
    if options.get("event") is None and len(result._marginals()) > MOST_PANELS:
        raise ProbitError(f"There are more than {MOST_PANELS} probabilities to plot. Choose one with event.")
    table = result.margins(at=at, **options)
    across = f"at {variable}"
    kinds = [name for name in table.columns if name.startswith(("by ", "at ")) and name != across]
    table["line"] = [", ".join(f"{name[3:]} = {row[name]}" for name in kinds) for row in table.to_dict("records")]
    labels = [] if is_continuous else [wrapped(level, LABEL_CHARACTERS) for level in at[variable]]
    figure, panels = _panels(table["event"].nunique(), len(result._discrete()) == len(result._scales()), labels)
    n_lines = table["line"].nunique()
    for axes, (event, rows) in zip(panels, table.groupby("event", sort=False), strict=True):
        for place, (name, line) in enumerate(rows.groupby("line", sort=False)):
            style: dict[str, Any] = {"color": f"C{place % 10}"}
            if is_continuous:
                line = line.sort_values(across)
                axes.fill_between(line[across], line["lower"], line["upper"], alpha=0.2, linewidth=0, **style)
                axes.plot(line[across], line["estimate"], label=plain(name), **style)
            else:
                places = np.arange(len(line)) + (place - (n_lines - 1) / 2) * 0.4 / n_lines
                axes.vlines(places, line["lower"], line["upper"], **style)
                axes.plot(places, line["estimate"], "o", label=plain(name), **style)
        axes.set_title(plain(event))
        axes.grid(alpha=0.3)
    if kinds:
        figure.legend(handles=list(panels[0].lines), loc="outside right upper")
    given = f" given {plain(options['given'])}" if options.get("given") else ""
    figure.supxlabel(plain(variable), fontsize="medium")
    what = "expected count" if isinstance(options.get("event"), str) and options["event"] == "count" else "probability"
    events = result._marginals() if options.get("event") is None else result._event(options["event"])
    what = " or ".join(dict.fromkeys("expected value" if each.mean else what for each in events.values()))
    figure.supylabel(f"{what}{given}, with {1 - options.get('alpha', 0.05):.0%} interval", fontsize="medium")
    return figure


def _panels(count: int, share: bool, labels: Sequence[str] = ()) -> tuple["Figure", list["Axes"]]:
    """A grid of panels, which may `share` the vertical axis. Each has room for any `labels` along the other axis."""
    longest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    is_upright = len(labels) * (longest + 1) * CHARACTER_INCHES > PANEL_INCHES
    n_lines = max((len(label.splitlines()) for label in labels), default=0)
    width = max(PANEL_INCHES, len(labels) * (n_lines + 0.2) * LINE_INCHES * is_upright)
    height = 2.4 + longest * CHARACTER_INCHES * is_upright
    across = count if count <= 4 else min(4, math.ceil(math.sqrt(count)))
    across = max(1, min(across, int(MOST_INCHES // width)))
    down = math.ceil(count / across)
    figure = new_figure(3 + width * across, 1.2 + height * down)
    panels = list(figure.subplots(down, across, sharey=share, squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    for axes in panels[:count] if labels else ():
        axes.set_xticks(range(len(labels)), labels, rotation=90 * is_upright)
        axes.set_xlim(-0.5, len(labels) - 0.5)
    return figure, panels[:count]


def _table(options: dict[str, Any]) -> Table | None:
    reading = {name: value for name, value in options.items() if name in Reading.__annotations__}
    return None if options.get("data") is None else table_of(options["data"], **reading)
