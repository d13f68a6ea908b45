"""The maxima of a system in which one outcome selects another, or is a covariate of it.

The likelihood is concave enough given the correlation of such a pair, but may have several maxima along it (Olsen
1982). So searches start at the two-step estimate, and at the fits with each such correlation held near -1 and near 1.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.choosing import integrator_for
from torchprobit.model import Observations, Parameters
from torchprobit.model.model import Model
from torchprobit.model.penalty import Penalty
from torchprobit.model.space import NEARLY_SINGULAR
from torchprobit.training.method import Maximum
from torchprobit.training.refitting import NULL_PARTICLES, Maximiser, Refit
from torchprobit.training.start import LARGEST_MOVE, generalised_residuals
from torchprobit.training.trust_region import SIGNIFICANT

#: The other searches start with a correlation held at plus or minus this, near the ends of its range.
FAR = 0.9
#: The stiffness that holds it there, for each unit of weight. It far exceeds one row's information.
STIFFNESS = 1e3
#: Only this many pairs get extra searches, and those use about this many rows. Both bound the time.
MOST_LINKS, MOST_ROWS = 4, 2048
#: Two maxima are the same unless they differ by this much in some correlation, and by this much in log-likelihood.
#: Smaller differences would not matter to a reader.
APART, LOWER = 0.05, 0.01


def best_start(model: Model, start: Parameters) -> tuple[Parameters, list[Maximum]]:
    """A start that leads to the highest maximum found, and the lower maxima. Both are in the user's coordinates."""
    rows, k = model.observations, model.space.n_coefficients
    places = {pair: place - k for place, pair in model.space.entry_of_coordinate().items()}
    links = {link: places[pair] for link in rows._links if (pair := (min(link), max(link))) in places}
    if not links:
        return start, []
    linked = [*links.values()]
    first = two_step(model, model.basis.working(start), links)
    maximiser = Maximiser(integrator_for(model, first), NULL_PARTICLES)
    stride = max(1, rows.total_rows() // MOST_ROWS)
    some = maximiser.rows_of(model[::stride])
    top = maximiser(some, first)
    searches = [(first, top)]

    def is_known(point: Parameters) -> bool:
        """Whether a search that has come here will end where the first did."""
        return top.is_reached and bool((model.space.values(point) - _theta(model, top))[linked].abs().max() < APART)

    for place, end in product(linked[:MOST_LINKS], (-FAR, FAR)):
        with suppress(ProbitError):  # So far out, some row may be too unlikely to be computed.
            point = _held(maximiser, some, first, place, end)
            if not is_known((refit := maximiser(some, point, until=is_known)).current.parameters):
                searches.append((point, refit))
    searches = _distinct(model, linked, searches)
    if stride > 1:
        starts = [point for point, _ in searches if point is not first and _is_near(point, first)]
        if not starts:
            return model.basis.reported(first), []
        whole = maximiser.rows_of(model)
        searches = _distinct(model, linked, [(point, maximiser(whole, point)) for point in [first, *starts]])
    offset = model.basis.to_user.shape[0]
    others = [
        Maximum(refit.current.loglik * model.unit, {offset + i: float(_theta(model, refit)[i]) for i in linked})
        for _, refit in searches[1:]
    ]
    return model.basis.reported(searches[0][0]), others


def _held(maximiser: Maximiser, model: Model, start: Parameters, place: int, value: float) -> Parameters:
    """The maximum with one correlation held at this value, roughly."""
    like = model.observations.weights
    places = like.new_tensor([model.basis.to_user.shape[0] + place], dtype=torch.long)
    stiffness = model.observations.total_weight()
    penalty = Penalty(places, like.new_tensor([value]), STIFFNESS * stiffness[None])
    theta = model.space.values(start).clone()
    theta[place] = value
    if model.space.least_eigenvalue(moved := start.with_sigma_of(model.space.at(theta))) > NEARLY_SINGULAR:
        start = moved
    return replace(maximiser, enough=1.0)(replace(model, penalty=penalty), start).current.parameters


def _is_near(point: Parameters, other: Parameters) -> bool:
    return bool(((point.beta - other.beta).abs() < LARGEST_MOVE).all())


def _theta(model: Model, refit: Refit) -> Tensor:
    return model.space.values(refit.current.parameters)


def _distinct(
    model: Model, linked: list[int], searches: list[tuple[Parameters, Refit]]
) -> list[tuple[Parameters, Refit]]:
    """The highest maximum, then the others inside the boundary. Of searches that reach the same one, the first is
    kept.
    """

    def rise(one: Refit, other: Refit) -> float:
        """How much higher the one is than the other; zero if that may be noise."""
        gap = one.current.value + one.gain - other.current.value - other.gain
        return gap * (abs(gap) > LOWER / model.unit + SIGNIFICANT * (one.current.loglik_se + other.current.loglik_se))

    def are_apart(one: Refit, other: Refit) -> bool:
        return bool(rise(one, other)) and bool((_theta(model, one) - _theta(model, other))[linked].abs().max() > APART)

    kept = [searches[0]]
    for search in searches:
        kept = [search] if rise(search[1], kept[0][1]) > 0 else kept
    for start, refit in searches:
        is_inside = refit.is_reached and not model.space.is_singular(refit.current.parameters)
        if is_inside and all(are_apart(refit, other) for _, other in kept):
            kept.append((start, refit))
    return kept


def two_step(model: Model, point: Parameters, links: dict[tuple[int, int], int]) -> Parameters:
    """Two-step starting values: regress each measured outcome on the generalised residuals of its causes as well.

    That is Heckman's (1979) estimate for a cause that is discrete, and a control function for one that is seen exactly.
    The `links` give each pair's place in theta.
    """
    rows, space = model.observations, model.space
    if rows.scales is None or rows.design.owner is None:
        return point
    beta = point.beta.clone()
    scales = point._scales.clone()
    theta = space.values(point).clone()
    for effect in sorted({effect for _, effect in links if rows.scales.owner[effect].any()}):
        causes = [cause for cause, other in links if other == effect]

        def sums(rows: Observations, effect: int = effect, causes: list[int] = causes) -> list[Tensor]:
            (means, seconds), _ = generalised_residuals(rows, point, 2)
            weights = rows.weights * rows.bounded()[:, effect].any(1)
            columns = torch.cat([rows.design.of_outcome(effect), means[:, [*causes, effect]]], dim=1)
            return [(columns.T * weights) @ columns, weights @ (means.square() - seconds)[:, causes], weights.sum()]

        gram, explained, count = rows.summed(sums)
        slopes = torch.linalg.pinv(gram[:-1, :-1], rtol=1e-6, hermitian=True) @ gram[:-1, -1]
        by_covariate, by_cause = slopes.tensor_split([-len(causes)])
        growth = (1 + (by_cause.square() @ explained - slopes @ gram[:-1, -1]) / count).clamp(min=0.1).sqrt()
        beta[rows.design.owner == effect] += by_covariate * rows._at_level(0)._scale_of_each(point)[effect]
        scales[rows.scales.owner[effect] > 0] *= growth
        theta[[links[cause, effect] for cause in causes]] = by_cause / growth
    found = space.unpack(torch.cat([beta, point.cuts(), scales, theta]))
    return found if space.least_eigenvalue(found) > NEARLY_SINGULAR else point
