"""The figure that compares variants."""

from typing import TYPE_CHECKING

import pandas as pd

from torchprobit.results.plots.canvas import error_against_time, log_ticks, new_figure, style_of, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Stands for no error on a logarithmic axis.
LEAST_SHOWN = 1e-6
PANELS = {
    "loglik": "log-likelihood, less the highest",
    "ess": "ESS",
    "measured_ess": "measured ESS",
    "acceptance": "acceptance",
}
COST_LABELS = {"seconds": "seconds", "coordinates": "coordinates drawn or evaluated"}


def comparison_figure(table: pd.DataFrame, runs: pd.DataFrame, cost: str) -> "Figure":
    """The figure, from a `table` with a row for each variant, and one with a row for each of the `runs`."""
    names = [wrapped(name) for name in table["variant"]]
    runs = runs.assign(loglik=runs["loglik"] - runs["loglik"].max())
    height = 1.1 + len(names) * (0.14 + 0.17 * max(name.count("\n") + 1 for name in names))
    figure = new_figure(12, 4.2 + height)
    grid = figure.add_gridspec(2, height_ratios=[4.2, height])
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    shown = [column for column in PANELS if runs[column].notna().any()]
    main = above.subplots()
    forest, *panels = below.subplots(1, 1 + len(shown), sharey=True, squeeze=False)[0]
    for place, row in enumerate(table.to_dict("records")):
        of_variant = runs[runs["variant"] == row["variant"]]
        style = style_of(place) | {"ls": "", "alpha": 0.75}
        main.plot(of_variant[cost], of_variant["rmse"].clip(lower=LEAST_SHOWN), **style)
        if (value := row[f"rmse2_x_{cost}"]) > 0:
            forest.plot([row["lower"], row["upper"]], [place] * 2, color=style["color"])
            forest.plot(value, place, **style)
        for axes, column in zip(panels, shown, strict=True):
            axes.plot(of_variant[column], [place] * len(of_variant), **style)
    for axes, column in zip(panels, shown, strict=True):
        axes.set_xlabel(wrapped(PANELS[column], 18))
        axes.ticklabel_format(axis="x", useOffset=False, style="plain")
        axes.locator_params(axis="x", nbins=2)
        axes.margins(x=0.25)
        if column != "loglik":
            axes.set(xlim=(0, 1.1 * max(1, runs[column].max())), xticks=[0, 0.5, 1])
    for axes in forest, *panels:
        axes.grid(alpha=0.3)
    forest.set_yticks(range(len(names)), names)
    forest.set(xlabel=f"squared error\ntimes {cost}", ylim=(len(names) - 0.5, -0.5))
    if forest.lines:
        forest.set_xscale("log")
        log_ticks(forest.xaxis, most=3)
    main.set(xlabel=COST_LABELS[cost], ylabel="root mean square error,\nin standard errors")
    if (runs["rmse"].notna() & runs[cost].notna()).any():
        error_against_time(main)
    else:
        main.set_title(f"No run has both a reference and its {cost}")
    return figure
