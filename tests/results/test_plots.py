from itertools import pairwise

import numpy as np
import pytest
from effect_models import visits
from factor_models import Items

import torchprobit
from torchprobit import ProbitError
from torchprobit.training import Accelerated


def drawn(fit, kind, **options):
    figure = fit.plot(kind, **options)
    assert figure._repr_png_().startswith(b"\x89PNG")
    return figure.axes


@pytest.mark.slow
def test_plots_show_the_fit_whatever_its_names(households):
    fit = torchprobit.fit("`$y_^$` + y3 ~ x", households.rename(columns={"y1": "$y_^$"}))
    assert np.allclose(drawn(fit, "coefficients")[0].collections[1].get_offsets()[:, 0], fit.params[:4])
    assert np.allclose(drawn(fit, "correlations")[0].images[0].get_array(), fit.sigma)
    assert drawn(fit, "convergence")[0].lines[0].get_ydata() == pytest.approx(
        [fit.llf - h["loglik"] for h in fit.history]
    )
    bars, key = drawn(fit, "patterns")
    spelt = np.reshape([text.get_text() for text in key.texts], (2, -1)).T
    counts = households.value_counts(["y1", "y3"])
    assert [bar.get_width() for bar in bars.patches] == [counts[int(y1), y3] for y1, y3 in spelt]
    assert len(drawn(fit, "margins", variable="x")) == 2


def test_a_probability_is_drawn_against_a_covariate_with_its_band(household_fit):
    options = {"event": "y1=1", "by": "urban", "at": {"x": [-1, 0, 1]}}
    table, (axes,) = household_fit.margins(**options), drawn(household_fit, "margins", **options)
    for (_, rows), line, band in zip(table.groupby("by urban"), axes.lines, axes.collections, strict=True):
        assert line.get_xydata() == pytest.approx(rows[["at x", "estimate"]].to_numpy())
        assert set(band.get_paths()[0].vertices[:, 1]) == {*rows.lower, *rows.upper}
    (axes,) = drawn(household_fit, "margins", variable="region", event="all")
    assert [label.get_text() for label in axes.get_xticklabels()] == ["east", "north", "west"]
    with pytest.raises(ProbitError, match="Name the covariate"):
        household_fit.plot("margins")


@pytest.mark.slow
def test_plots_of_many_outcomes():
    items = Items(n=300, p=44, q=1)
    items.frame[items.names[::2]] = Items(n=300, p=22, q=1, seed=1).codes
    fit = torchprobit.fit(items.formula, items.frame, covariance="factor", factors=2, prior="weak")
    axes = drawn(fit, "clusters")[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    assert np.allclose(axes.images[0].get_array(), fit.sigma.loc[names, names])
    assert np.diag(fit.sigma.loc[names, names], 1).mean() > 0.3 > np.diag(fit.sigma, 1).mean()
    points, arrows = drawn(fit, "biplot")[0].collections
    assert np.allclose(points.get_offsets(), fit.factor_scores())
    assert np.allclose(arrows.U / arrows.V, fit.loadings["factor 1"] / fit.loadings["factor 2"])
    assert [axes.get_title() for axes in drawn(fit, "coefficients")] == ["Intercept", "x"]
    with pytest.raises(ProbitError, match="it has 2"):
        fit.plot("biplot", factors=(1, 3))
    with pytest.raises(ProbitError, match="no option 'by'"):
        fit.plot("clusters", by="town")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["{}", "level {}", "a level with a very long name indeed, number {}"])
def test_the_labels_of_many_levels_do_not_overlap(households, name):
    frame = households.assign(kind=[name.format(row % 12) for row in range(len(households))])
    for axes in drawn(torchprobit.fit("y1 + y2 + y3 ~ C(kind)", frame), "margins", variable="kind"):
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        assert len(boxes) == 12
        assert all(left.x1 <= right.x0 for left, right in pairwise(boxes))


def test_convergence_shows_the_particles_of_each_iteration(households):
    fit = torchprobit.fit("y1 + y2 ~ x", households, method=Accelerated(quadrature=False))
    assert drawn(fit, "convergence")[-1].lines[0].get_ydata().tolist() == [row["particles"] for row in fit.history]


def test_a_few_levels_are_named_in_order_of_their_effects():
    fit = torchprobit.fit("y ~ x + (1 | g)", visits([10] * 12))
    (axes,) = drawn(fit, "caterpillar")
    expected = fit.random_effects().sort_values("mean")["level"]
    assert [label.get_text() for label in axes.get_yticklabels()] == [*map(str, expected)]
