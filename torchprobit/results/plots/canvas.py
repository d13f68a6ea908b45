"""What the figures have in common."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    from torchprobit.results.plots.figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), dpi=110, layout="constrained")


def plain(text: object) -> str:
    """A user's name, in which Matplotlib is to see no mathematics."""
    return str(text).replace("$", r"\$")
