"""Figures of a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchprobit.errors import ProbitError
from torchprobit.results.answers import Answers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PATTERNS_SHOWN = 32


def error_against_time(axes: "Axes") -> None:
    """Logarithmic axes with plain numbers, and faint lines along which Monte Carlo error falls with time."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    axes.set(xscale="log", yscale="log")
    (left, right), (bottom, top) = limits = [
        (low / 1.3, high * 1.3) for low, high in (axes.get_xlim(), axes.get_ylim())
    ]
    for axis, (low, high) in zip((axes.xaxis, axes.yaxis), limits, strict=True):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    times = np.array([left, right])
    for power in range(int(np.log10(bottom**2 * left)) - 1, int(np.log10(top**2 * right)) + 2):
        axes.plot(times, np.sqrt(10.0**power / times), color="0.9", linewidth=0.8, zorder=0)
    axes.set(xlim=limits[0], ylim=limits[1])


def new_figure(width: float, height: float) -> "Figure":
    """A figure that needs no display. Matplotlib is imported here because a plain fit should not wait for it."""
    from torchprobit.results.figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), dpi=110, layout="constrained")


def coefficients(result: Answers) -> "Figure":
    table = result.tidy().iloc[: len(result.terms)]
    figure = new_figure(7, min(1.2 + 0.25 * len(table), 200))
    axes, places = figure.subplots(), np.arange(len(table))
    colours = [f"C{code % 10}" for code in pd.factorize(table["outcome"].fillna(""))[0]]
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.hlines(places, table["lower"], table["upper"], colours)
    axes.scatter(table["estimate"], places, c=colours, zorder=3)
    axes.set_yticks(places, table.index, parse_math=False)
    axes.set(xlabel="estimate and 95% interval", ylim=(len(table) - 0.5, -0.5))
    return figure


def correlations(result: Answers) -> "Figure":
    sigma, p = result.sigma.to_numpy(), len(result.sigma)
    matrix, side = sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal())), min(3 + 0.35 * p, 16)
    figure = new_figure(side + 1, side)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), label="latent correlation", shrink=0.8)
    axes.set_xticks(range(p), result.sigma.index, rotation=45, ha="right", parse_math=False)
    axes.set_yticks(range(p), result.sigma.index, parse_math=False)
    for (row, column), value in np.ndenumerate(matrix) if p <= 12 else ():
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", color="white" if abs(value) > 0.6 else "black")
    return figure


def convergence(result: Answers) -> "Figure":
    history = pd.DataFrame(result.history, range(1, len(result.history) + 1))
    titles = {"loglik": "log-likelihood", "q": "Q", "mc_error": "Monte Carlo error", "particles": "particles"}
    if not (shown := [name for name in titles if name in history]):
        raise ProbitError("This result has no record of its iterations.")
    figure = new_figure(7, 0.6 + 1.7 * len(shown))
    for axes, name in zip(figure.subplots(len(shown), sharex=True, squeeze=False).flat, shown, strict=True):
        axes.plot(history[name].dropna(), "o-", markersize=3)
        axes.set(ylabel=titles[name], ylim=(0, None) if name in ("mc_error", "particles") else None)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
    axes.set_xlabel("iteration")
    return figure


def patterns(result: Answers) -> "Figure":
    counts = result.pattern_counts().nlargest(MOST_PATTERNS_SHOWN, ["observed", "expected"])
    figure = new_figure(6 + 0.07 * max(map(len, counts.index)), 1.2 + 0.25 * len(counts))
    axes, places = figure.subplots(), np.arange(len(counts))
    axes.barh(places, counts["observed"], color="lightgrey", label="observed")
    axes.plot(counts["expected"], places, "o", label="expected")
    axes.set_yticks(places, counts.index, parse_math=False)
    axes.set(xlabel="rows", ylim=(len(counts) - 0.5, -0.5))
    axes.legend(loc="lower right")
    return figure


PLOTS: dict[str, Callable[[Answers], "Figure"]] = {
    plot.__name__: plot for plot in (coefficients, correlations, convergence, patterns)
}
