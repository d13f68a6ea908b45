"""The maxima of a system in which one outcome selects another, or is a covariate of it.

The likelihood is concave enough given the correlation of such a pair, but may have several maxima along it (Olsen
1982). So climbs begin at the two-step estimate, and at the fits with each such correlation held near -1 and near 1.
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
from torchprobit.model.pull import Pull
from torchprobit.model.space import NEARLY_SINGULAR
from torchprobit.training.method import Maximum
from torchprobit.training.refitting import NULL_PARTICLES, Climber, Summit
from torchprobit.training.start import LARGEST_MOVE, generalised_residuals
from torchprobit.training.trust_region import SIGNIFICANT

#: The correlation at which the other climbs begin. For each unit of weight, the stiffness that holds it about there.
FAR, STIFFNESS = 0.9, 1e3
#: Only so many pairs get climbs of their own, and those are made on about so many rows.
MOST_LINKS, MOST_ROWS = 4, 2048
#: Two maxima are the same unless they differ by this much in some correlation, and in log-likelihood.
APART, LOWER = 0.05, 0.01


def best_start(model: Model, start: Parameters) -> tuple[Parameters, list[Maximum]]:
    """One that leads to the highest maximum that was found, and the lower maxima. Both are in the user's terms."""
    rows, k = model.observations, model.space.n_coefficients
    places = {pair: place - k for place, pair in model.space.own_pairs().items()}
    links = {link: places[pair] for link in rows._links if (pair := (min(link), max(link))) in places}
    if not links:
        return start, []
    linked, first = [*links.values()], two_step(model, model.basis.working(start), links)
    climber = Climber(integrator_for(model, first), NULL_PARTICLES)
    stride = max(1, rows.total_rows() // MOST_ROWS)
    some = climber.rows_of(model[::stride])
    climbs = [(first, top := climber(some, first))]

    def is_known(point: Parameters) -> bool:
        """Whether a climb that has come here will end where the first did."""
        return top.is_reached and bool((model.space.values(point) - _theta(model, top))[linked].abs().max() < APART)

    for place, end in product(linked[:MOST_LINKS], (-FAR, FAR)):
        with suppress(ProbitError):  # So far out, some row may be too unlikely to be computed.
            point = _held(climber, some, first, place, end)
            if not is_known((summit := climber(some, point, until=is_known)).here.parameters):
                climbs.append((point, summit))
    climbs = _distinct(model, linked, climbs)
    if stride > 1:
        starts = [point for point, _ in climbs if point is not first and _is_near(point, first)]
        if not starts:
            return model.basis.reported(first), []
        whole = climber.rows_of(model)
        climbs = _distinct(model, linked, [(point, climber(whole, point)) for point in [first, *starts]])
    offset = model.basis.to_user.shape[0]
    others = [
        Maximum(summit.here.loglik * model.unit, {offset + i: float(_theta(model, summit)[i]) for i in linked})
        for _, summit in climbs[1:]
    ]
    return model.basis.reported(climbs[0][0]), others


def _held(climber: Climber, model: Model, start: Parameters, place: int, value: float) -> Parameters:
    like = model.observations.weights
    places = like.new_tensor([model.basis.to_user.shape[0] + place], dtype=torch.long)
    stiffness = model.observations.total_weight()
    pull = Pull(places, like.new_tensor([value]), STIFFNESS * stiffness[None])
    theta = model.space.values(start).clone()
    theta[place] = value
    if model.space.least_eigenvalue(moved := start.with_sigma_of(model.space.at(theta))) > NEARLY_SINGULAR:
        start = moved
    return replace(climber, enough=1.0)(replace(model, pull=pull), start).here.parameters


def _is_near(point: Parameters, other: Parameters) -> bool:
    return bool(((point.beta - other.beta).abs() < LARGEST_MOVE).all())


def _theta(model: Model, summit: Summit) -> Tensor:
    return model.space.values(summit.here.parameters)


def _distinct(
    model: Model, linked: list[int], climbs: list[tuple[Parameters, Summit]]
) -> list[tuple[Parameters, Summit]]:
    """The highest, then the other maxima inside the boundary. Of climbs to the same one, the earliest is kept."""

    def rise(one: Summit, other: Summit) -> float:
        """Or zero, if it may be noise."""
        gap = one.here.value + one.gain - other.here.value - other.gain
        return gap * (abs(gap) > LOWER / model.unit + SIGNIFICANT * (one.here.loglik_se + other.here.loglik_se))

    def are_apart(one: Summit, other: Summit) -> bool:
        return bool(rise(one, other)) and bool((_theta(model, one) - _theta(model, other))[linked].abs().max() > APART)

    kept = [climbs[0]]
    for climb in climbs:
        kept = [climb] if rise(climb[1], kept[0][1]) > 0 else kept
    for start, summit in climbs:
        is_inside = summit.is_reached and not model.space.is_singular(summit.here.parameters)
        if is_inside and all(are_apart(summit, other) for _, other in kept):
            kept.append((start, summit))
    return kept


def two_step(model: Model, point: Parameters, links: dict[tuple[int, int], int]) -> Parameters:
    """From the independent fit, with each measured effect regressed on its causes' generalised residuals too.

    That is Heckman's (1979) estimate for a cause that is discrete, and a control function for one that is seen exactly.
    The `links` give each pair's place in theta.
    """
    rows, space = model.observations, model.space
    if rows.scales is None or rows.design.owner is None:
        return point
    beta, scales, theta = point.beta.clone(), point._scales.clone(), space.values(point).clone()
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
