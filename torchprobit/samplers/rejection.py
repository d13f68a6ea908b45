"""Rejection sampling: exact, and affordable only while the boxes are likely."""

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, require_count
from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.options import option
from torchprobit.samplers.base import Diagnostics, Sampler, block_elements
from torchprobit.samplers.independent import draw_untruncated


class AcceptReject(Sampler):
    """Exact draws, with a bound on the work.

    Args:
        max_proposals: the most proposals for each particle of a row. A row that needs more is an error.
    """

    general = True

    def __init__(self, *, max_proposals: int = 10_000) -> None:
        super().__init__()
        require_count("max_proposals", max_proposals)
        self.max_proposals = max_proposals


class Rejection(AcceptReject):
    """Draws from the untruncated law and keeps what falls in the box, with at most `max_proposals` tries for each."""

    thread_safe = True

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        like = target.mean
        n_rows, p = target.mean.shape
        values = like.new_empty(n_rows, n_particles, p)
        hits = torch.zeros(n_rows, dtype=torch.long, device=like.device)
        tries = torch.zeros_like(hits)
        active = torch.arange(n_rows, device=like.device)
        spent, budget = 0, self.max_proposals * n_particles
        while len(active):
            if spent >= budget:
                raise ProbitError(
                    f"Rejection sampling kept only {int(hits.min())} of {spent} proposals for one row, short of "
                    f"{n_particles} particles. Raise {option('sampler.max_proposals', of='Rejection')}, or use "
                    f"{option('sampler', 'smc')} or {option('sampler', 'ghk')}, which suit unlikely boxes."
                )
            batch = min(max(n_particles, min(spent, block_elements(like.device) // (p * len(active)))), budget - spent)
            rest = target[active]
            points = draw_untruncated(rest, batch, generator)
            inside = torch.minimum(points - rest.lower[..., None], rest.upper[..., None] - points).amin(1) > 0
            spent += batch
            tries[active] = spent
            active = keep_accepted(values.mT, hits, active, points, inside)
        acceptance = hits.double() / tries
        figures = {"acceptance": acceptance, "cost": p * tries.double()}
        return Particles.equally_weighted(values, acceptance.log()), Diagnostics(figures)


def keep_accepted(values: Tensor, hits: Tensor, active: Tensor, points: Tensor, accepted: Tensor) -> Tensor:
    """Put accepted proposals in the next free places of `values` `[N, p, M]`, and return the rows still short of M.

    `points` `[n, p, B]` and `accepted` `[n, B]` are for the rows `active` `[n]`. `hits` `[N]` counts on, in place.
    """
    slots = hits[active, None] + accepted.cumsum(1) - 1
    row, column = (accepted & (slots < values.shape[2])).nonzero(as_tuple=True)
    values[active[row], :, slots[row, column]] = points[row, :, column]
    hits[active] = slots[:, -1] + 1
    return active[hits[active] < values.shape[2]]
