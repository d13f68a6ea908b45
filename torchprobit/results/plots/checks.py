"""Figures by which to judge a fit."""

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchprobit.errors import ProbitError
from torchprobit.results.answers import Answers
from torchprobit.results.plots.canvas import new_figure, plain
from torchprobit.results.summary import verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PATTERNS_SHOWN = 32
#: The smallest difference in log-likelihood that the convergence plot resolves.
FINEST = 1e-3


def convergence(result: Answers) -> "Figure":
    """How far each iteration was from the end, beside the noise that hides anything closer."""
    history = pd.DataFrame(result.history, range(1, len(result.history) + 1))
    if "loglik" not in history and "q" not in history:
        raise ProbitError("This result has no record of its iterations.")
    steps = {"step": "next step", "mc_error": "Monte Carlo error"}
    steps = {name: label for name, label in steps.items() if name in history}
    count = 1 + bool(steps) + ("particles" in history)
    figure = new_figure(7, 0.9 + 1.9 * count)
    panels = list(figure.subplots(count, sharex=True, squeeze=False).flat)
    if "loglik" in history:
        gaps = (result.llf - history["loglik"]).dropna()
        noise = max(2 * result.llf_mc_se, -gaps.min(), FINEST)
        panels[0].plot(gaps, "o-", markersize=3)
        panels[0].axhline(0, color="grey", linewidth=0.8)
        panels[0].set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(noise)))
        panels[0].set(
            ylabel=f"log-likelihood short\nof {result.llf:.2f}", ylim=(-1.5 * noise, 3 * max(gaps.max(), noise))
        )
    else:
        panels[0].plot(history["q"].dropna(), "o-", markersize=3)
        panels[0].set_ylabel("Q")
    for name, label in steps.items():
        panels[1].plot(history[name].dropna().clip(lower=1e-6), "o-", markersize=3, label=label)
        panels[1].set(yscale="log", ylabel="standard errors")
        panels[1].legend()
    if "particles" in history:
        panels[-1].step(history.index, history["particles"], where="mid", label="drawn")
        for name, label in ("ess", "effective, by their weights"), ("measured_ess", "effective, by their error"):
            if name in history:
                panels[-1].step(history.index, history["particles"] * history[name], ":", where="mid", label=label)
        panels[-1].set(ylabel="particles for a row", ylim=(0, None))
        panels[-1].legend()
    for axes in panels:
        axes.grid(alpha=0.3)
    panels[-1].locator_params(axis="x", integer=True)
    panels[-1].set_xlabel("iteration")
    panels[0].set_title(verdict(result).replace("; Monte", "\nMonte"), fontsize="medium")
    return figure


def patterns(result: Answers) -> "Figure":
    """The observed and expected counts of the commonest patterns, with a column for each outcome's value."""
    scales = [*result._discrete().values()]
    counts = result.pattern_counts()
    codes = pd.DataFrame(product(*(range(len(scale)) for scale in scales)), counts.index)
    counts = counts.nlargest(MOST_PATTERNS_SHOWN, ["observed", "expected"])
    widths = np.array([0.2 + 0.075 * max(len(str(label)) for label in scale.labels) for scale in scales])
    centres = widths.cumsum() - widths / 2
    places = np.arange(len(counts))
    figure = new_figure(5.5 + widths.sum(), 1.2 + 0.24 * len(counts) + 0.05 * max(len(each.name) for each in scales))
    grid = figure.add_gridspec(1, 2, width_ratios=[widths.sum(), 5])
    axes = figure.add_subplot(grid[1])
    key = figure.add_subplot(grid[0], sharey=axes, frame_on=False, xlim=(0, widths.sum()))
    axes.barh(places, counts["observed"], color="lightgrey", label="observed")
    axes.plot(counts["expected"], places, "o", label="expected by the model")
    axes.set(xlabel="rows", ylim=(len(counts) - 0.5, -0.5), yticks=[])
    axes.legend(loc="lower right")
    for scale, centre, width, column in zip(scales, centres, widths, codes.loc[counts.index].to_numpy().T, strict=True):
        shades = column / (len(scale) - 1)
        key.barh(places, 0.9 * width, left=centre - 0.45 * width, color=[("C0", 0.08 + 0.6 * each) for each in shades])
        for place, code in enumerate(column):
            key.text(centre, place, plain(scale.labels[code]), ha="center", va="center", fontsize="small")
    key.set_xticks(centres, [plain(scale.name) for scale in scales], rotation=60, ha="left", rotation_mode="anchor")
    key.tick_params(length=0, labeltop=True, labelbottom=False)
    return figure
