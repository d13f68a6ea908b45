"""Answers that involve a group's members together, for a table whose units are those members."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.choosing import MOST_RELATIVES
from torchprobit.model import Observations, Target
from torchprobit.model.groups import rectangles

#: The cells of a group, for an answer that takes a pass over all of them for each.
MOST_IN_TURN = 200


def by_member(answer: Callable[..., Tensor], *versions: Observations, most: int = MOST_RELATIVES) -> Tensor:
    """From versions of the same rows, whose `answer` for a rectangle is `[n, p, ...]`, to one for the units as given.

    The answer takes the rectangle's versions, and then which of its cells `[n, p]` are members. With
    random effects it is for dense matrices of at `most` so many cells.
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
    """With one coordinate in the other's interval."""
    lower, upper = target.lower.clone(), target.upper.clone()
    lower[:, place], upper[:, place] = other.lower[:, place], other.upper[:, place]
    return target._with(lower=lower, upper=upper)
