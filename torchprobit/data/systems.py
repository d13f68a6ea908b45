"""Systems in which one outcome selects another, or is a covariate of it."""

from collections.abc import Collection

import torch

from torchprobit.data.coding import Coding
from torchprobit.errors import NoExclusionWarning, ProbitWarning
from torchprobit.model.observations import Observations
from torchprobit.model.structures import MOST_DENSE

#: A value selects an outcome if that is never observed with it, though this many rows would be expected. By chance that
#: has a probability of exp(-10).
FEWEST_EXPECTED = 10
#: By the places of a cause and its effect, whether the first selects the second.
Links = dict[tuple[int, int], bool]


def links_of(coding: Coding, rows: Observations) -> Links:
    """The pairs of outcomes of which the first selects the second, or is a covariate of it."""
    if not 1 < len(coding.columns) <= MOST_DENSE:
        return {}
    places = {name: place for place, name in enumerate(coding.columns)}
    found = dict.fromkeys(_selections(rows), True)
    for cause, sources in coding.sources().items():
        effects = [effect for name in [cause, *sources] for effect in coding.inputs.get(name, ())]
        found |= {(places[cause], places[effect]): False for effect in effects}
    return found


def _selections(rows: Observations) -> list[tuple[int, int]]:
    """The pairs (i, j) where j is never observed for one kind of cell of i: below an edge, above one, or between
    two.
    """
    if not rows.total((rows.lower.isinf() & rows.upper.isinf()).sum()):
        return []

    def counts(rows: Observations) -> list[torch.Tensor]:
        below, above = rows.bounded().unbind(2)
        sides = torch.cat([below & ~above, above & ~below, below & above], dim=1).double() * rows.weights[:, None]
        return [sides.T @ (below | above).double(), sides.sum(0)]

    seen, totals = (part.unflatten(0, (3, -1)) for part in rows.summed(counts))
    expected = totals[..., None] * (seen / totals[..., None]).nan_to_num().amax(0)
    return [(i, j) for i, j in ((seen == 0) & (expected >= FEWEST_EXPECTED)).any(0).nonzero().tolist()]


def exclusion_warnings(coding: Coding, links: Links, held: Collection[tuple[int, int]]) -> list[ProbitWarning]:
    """Warn of links with a free correlation, where the cause has no covariate that is excluded from its effect."""
    names = [*coding.columns]
    fixed = [name.replace(" ", "") for name in coding.specification.fixed or ()]
    lacking = []
    for (i, j), selects in links.items():
        cause, effect = names[i], names[j]
        is_excluded = any(cause in readers and effect not in readers for readers in coding.inputs.values())
        is_restricted = any(name.startswith(f"{effect}:".replace(" ", "")) for name in fixed)
        if not (is_excluded or is_restricted or (i, j) in held or (j, i) in held):
            lacking.append(f"{cause} {'selects' if selects else 'is a covariate of'} {effect}")
    message = (
        f"{'; '.join(lacking[:7])}, and has no covariate that is excluded from that equation. So the system is "
        "identified by normality alone, if at all, and its estimates are fragile. Add a covariate that moves only the "
        "first."
    )
    return [NoExclusionWarning(message)] if lacking else []
