"""Answers that involve a group's members together, for a table whose units are those members."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.choosing import MOST_RELATIVES
from torchprobit.model import Observations, Target
from torchprobit.model.groups import rectangles

#: A guard: the most cells in a group for an answer that integrates over the whole group once for each cell.
MOST_IN_TURN = 200


def by_member(answer: Callable[..., Tensor], *versions: Observations, most: int = MOST_RELATIVES) -> Tensor:
    """Apply a function of whole groups, and return its answer for each unit in the order given.

    The `versions` are observations of the same units. Groups of one size form a rectangle. `answer` takes each version
    of a rectangle and then a mask `[n, p]` of the cells that are members, and returns `[n, p, ...]`. With random
    effects it needs dense matrices, so a group may have at `most` that many cells.
    """
    if versions[0].groups is None:
        return answer(*versions, torch.ones_like(versions[0].lower, dtype=torch.bool))
    if (
        versions[0]._effects is not None
        and (size := int(versions[0].groups.bincount().max()) * versions[0].lower.shape[1]) > most
    ):
        raise ProbitError(
            f"This answer takes all the responses that random effects link together, up to {most:,} of them. One group "
            f"has {size:,}."
        )
    places, parts, p = [], [], versions[0].lower.shape[1]
    for alike in zip(*map(rectangles, versions), strict=True):
        members = alike[0].members
        assert members is not None
        found = answer(*(each.observations for each in alike), (members >= 0).repeat_interleave(p, dim=1))
        places.append(members[members >= 0])
        parts.append(found.unflatten(1, (-1, p))[members >= 0])
    return torch.cat(parts)[torch.cat(places).argsort()]


def with_one_changed(target: Target, other: Target, place: int) -> Target:
    """The target, with the interval at one `place` taken from the other target."""
    lower, upper = target.lower.clone(), target.upper.clone()
    lower[:, place], upper[:, place] = other.lower[:, place], other.upper[:, place]
    return target._with(lower=lower, upper=upper)
