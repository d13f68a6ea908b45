"""What the figures have in common."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


def error_against_time(axes: "Axes") -> None:
    """Logarithmic axes, and faint lines along which Monte Carlo error falls with time or any other cost."""
    axes.set(xscale="log", yscale="log")
    (left, right), (bottom, top) = limits = [
        (low / 1.3, high * 1.3) for low, high in (axes.get_xlim(), axes.get_ylim())
    ]
    times = np.array([left, right])
    for power in range(int(np.log10(bottom**2 * left)) - 1, int(np.log10(top**2 * right)) + 2):
        axes.plot(times, np.sqrt(10.0**power / times), color="0.9", linewidth=0.8, zorder=0)
    axes.set(xlim=limits[0], ylim=limits[1])
    for axis in axes.xaxis, axes.yaxis:
        log_ticks(axis)


def log_ticks(axis: "Axis", most: int = 5) -> None:
    """Put at most `most` ticks on a logarithmic axis, written as plain numbers where those are short."""
    from matplotlib.ticker import FixedLocator, FuncFormatter, NullFormatter

    low, high = sorted(axis.get_view_interval())
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    choices = [np.outer(10**powers, leads).ravel() for leads in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3])]
    choices += [10 ** powers[powers % stride == 0] for stride in range(1, len(powers) + 1)]
    ticks = next(inside for each in choices if len(inside := each[(each >= low) & (each <= high)]) <= most)
    are_short = low > 1e-4 and high < 1e5

    def text(value: float, _: int) -> str:
        lead, power = f"{value:.1e}".replace(".0e", "e").split("e")
        return f"{value:g}" if are_short else "$" + rf"{lead} \cdot " * (lead != "1") + f"10^{{{int(power)}}}$"

    axis.set_major_locator(FixedLocator(ticks.tolist()))
    axis.set_major_formatter(FuncFormatter(text))
    axis.set_minor_formatter(NullFormatter())


def new_figure(width: float, height: float) -> "Figure":
    """A figure that needs no display. Matplotlib is imported here because a plain fit should not wait for it."""
    from torchprobit.results.plots.figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), dpi=110, layout="constrained")


def plain(text: object) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: object, width: int = 44) -> str:
    """A long name over several lines, so that it leaves the axes their room."""
    return plain(textwrap.fill(str(text), width, break_on_hyphens=False))


def style_of(place: int) -> dict[str, Any]:
    """The colour and marker of one of several series. The markers tell them apart in grey too."""
    return {"color": f"C{place}", "marker": "os^DvPX"[place % 7]}
