"""Figures of how the outcomes go together."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchprobit.errors import ProbitError
from torchprobit.results.answers import Answers
from torchprobit.results.plots.canvas import new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A heat map shows the numbers for up to this many outcomes.
MOST_WRITTEN = 12
#: It names at most this many.
MOST_NAMED = 60
#: A biplot names at most this many arrows.
MOST_ARROWS_NAMED = 25
#: It shows at most this many rows' scores.
MOST_POINTS = 5000


def correlations(result: Answers) -> "Figure":
    return _heat_map(_as_correlations(result.sigma))


def clusters(result: Answers) -> "Figure":
    """The correlations, in the order of an average-linkage tree, so that outcomes which go together are neighbours."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    matrix, p = _as_correlations(result.sigma), len(result.sigma)
    distances = (1 - matrix.to_numpy()[np.triu_indices(p, 1)]).clip(min=0)
    order = leaves_list(linkage(distances, "average", optimal_ordering=p <= 1000)) if p > 2 else np.arange(p)
    return _heat_map(matrix.iloc[order, order])


def residuals(result: Answers) -> "Figure":
    """The residual correlations. With `covariance_by`, each pair shows the largest over the levels."""
    table = result.residual_correlations()
    stacked = table.to_numpy().reshape(-1, table.shape[1], table.shape[1])
    largest = np.take_along_axis(stacked, np.nan_to_num(np.abs(stacked)).argmax(0)[None], 0)[0]
    reach = max(0.1, float(np.nanmax(np.abs(largest))))
    return _heat_map(pd.DataFrame(largest, table.columns, table.columns), reach, "residual correlation")


def _as_correlations(sigma: pd.DataFrame) -> pd.DataFrame:
    return sigma.div(np.sqrt(np.outer(np.diag(sigma), np.diag(sigma))))


def _heat_map(matrix: pd.DataFrame, reach: float = 1.0, title: str = "latent correlation") -> "Figure":
    p, values = len(matrix), matrix.to_numpy()
    side = min(3 + 0.3 * p, 9)
    figure = new_figure(side + 1, side)
    named = range(0, p, math.ceil(p / MOST_NAMED))
    axes = figure.subplots()
    names = [plain(matrix.index[place]) for place in named]
    figure.colorbar(axes.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach), label=title, shrink=0.8)
    axes.set_xticks(named, names, rotation=45 if p <= 25 else 90, ha="right" if p <= 25 else "center")
    axes.set_yticks(named, names)
    axes.tick_params(labelsize="medium" if p <= 25 else "x-small")
    for (row, column), value in np.ndenumerate(values) if p <= MOST_WRITTEN else ():
        colour = "white" if abs(value) > 0.6 * reach else "black"
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
    return figure


def biplot(result: Answers, *, factors: tuple[int, int] = (1, 2), data: pd.DataFrame | None = None) -> "Figure":
    """Two factors' scores as points, and their loadings as arrows. The longest arrows are named where there is room."""
    if (loadings := result.loadings).index.nlevels > 1:
        raise ProbitError("A biplot is for a fit with one covariance for all rows.")
    names = [
        name
        for number in np.atleast_1d(factors)
        for place, name in enumerate(loadings.columns, 1)
        if number in (place, name)
    ]
    if len(set(names)) != 2 or np.size(factors) != 2:
        raise ProbitError(f"A biplot needs two of the fit's factors, and it has {loadings.shape[1]}; got {factors}.")
    scores = result.factor_scores(data)[names].dropna().to_numpy()
    arrows = loadings[names].to_numpy()
    figure, scale = new_figure(7, 7), float(np.abs(scores).max())
    axes = figure.subplots()
    lengths = np.linalg.norm(arrows, axis=1)
    shown = scores[:: math.ceil(len(scores) / MOST_POINTS)]
    axes.scatter(shown[:, 0], shown[:, 1], s=6, color="0.7", linewidths=0)
    axes.quiver(*0 * arrows.T, *scale * arrows.T, angles="xy", scale_units="xy", scale=1, color="C0", width=0.003)
    named: list[int] = []
    for place in np.argsort(-lengths):
        if len(named) < MOST_ARROWS_NAMED and (abs(arrows[named] - arrows[place]) > (0.14, 0.045)).any(1).all():
            named.append(place)
            x, y = scale * arrows[place]
            sides = {"ha": "left" if x > 0 else "right", "va": "bottom" if y > 0 else "top"}
            axes.text(x, y, plain(loadings.index[place]), sides, fontsize="small")
    reach = (-1.15 * scale, 1.15 * scale)
    axes.set(xlabel=f"score on {names[0]}", ylabel=f"score on {names[1]}", xlim=reach, ylim=reach, aspect="equal")
    units = (lambda score: score / scale, lambda loading: loading * scale)
    axes.secondary_xaxis("top", functions=units, color="C0").set_xlabel("loading")
    axes.secondary_yaxis("right", functions=units, color="C0").set_ylabel("loading")
    return figure
