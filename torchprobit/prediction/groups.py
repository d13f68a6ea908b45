"""Answers that involve a group's members together, for a table whose units are those members."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprobit.model import Observations
from torchprobit.model.groups import rectangles


def by_member(answer: Callable[..., Tensor], *versions: Observations) -> Tensor:
    """From versions of the same rows, whose `answer` for a rectangle is `[n, p, ...]`, to one for the units as given.

    The answer takes the rectangle's versions, and then which of its cells `[n, p]` are members.
    """
    if versions[0].groups is None:
        return answer(*versions, torch.ones_like(versions[0].lower, dtype=torch.bool))
    places, parts = [], []
    for alike in zip(*map(rectangles, versions), strict=True):
        members = alike[0].members
        assert members is not None
        places.append(members[members >= 0])
        parts.append(answer(*(each.observations for each in alike), members >= 0)[members >= 0])
    return torch.cat(parts)[torch.cat(places).argsort(), None]
