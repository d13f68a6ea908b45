"""The rows for which an event has an answer, and the coordinates that it is about."""

import numpy as np
from torch import Tensor

from torchprobit.model import Target
from torchprobit.numerics.devices import on_host
from torchprobit.prediction.events import Event
from torchprobit.prediction.rows import Rows


def defined(rows: Rows, *events: Event) -> Tensor:
    """`[N]`: whether the unit has every occasion that the events are about."""
    responses = [i for event in events for i in event.responses(len(rows.coding.responses))]
    return on_host(rows.has_covariates[:, responses].all(1))


def supported(rows: Rows, *events: Event, nearby: Rows | None = None) -> Tensor:
    """`[N]`: whether the events' probabilities can be estimated for each unit, despite any collinear columns.

    With `nearby`, the question is about a small change toward those rows.
    """
    found = np.ones(len(rows), dtype=bool)
    for event in events if rows.coding.aliases else ():
        for _, codes, _ in event.boxes(rows):
            found &= ~rows.unsupported(codes, nearby)[:, slice(None) if event.least else ~np.isnan(codes)].any(1)
    return on_host(found)


def possible(rows: Rows, codes: np.ndarray) -> Tensor:
    """`[N]`: false where the codes `[q]` choose an alternative that was not offered."""
    return on_host(rows.coding.can_occur(codes, rows.layout, len(rows)))


def bounded(target: Target, rows: Rows, codes: np.ndarray) -> Target:
    """The target without the coordinates that the codes `[q]` leave open."""
    return target.marginal(on_host(rows.coding.coordinates_of(codes)))
