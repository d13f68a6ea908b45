"""Figures of a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from torchprobit.results.plots.canvas import error_against_time, new_figure
from torchprobit.results.plots.checks import convergence, patterns
from torchprobit.results.plots.dependence import biplot, clusters, correlations, residuals
from torchprobit.results.plots.effects import coefficients, margins
from torchprobit.results.plots.groups import caterpillar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["PLOTS", "error_against_time", "new_figure"]

PLOTS: dict[str, Callable[..., "Figure"]] = {
    "coefficients": coefficients,
    "margins": margins,
    "correlations": correlations,
    "clusters": clusters,
    "biplot": biplot,
    "residuals": residuals,
    "caterpillar": caterpillar,
    "convergence": convergence,
    "patterns": patterns,
}
