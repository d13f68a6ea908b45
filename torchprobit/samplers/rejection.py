"""Rejection sampling: exact, and affordable only while the boxes are likely."""

import torch

from torchprobit.errors import ProbitError, require_count
from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.samplers.base import Diagnostics, Sampler, block_elements
from torchprobit.samplers.independent import draw_untruncated


class Rejection(Sampler):
    """Draws from the untruncated law and keeps what falls in the box.

    Args:
        max_proposals: the most proposals for each particle of a row. A row that needs more is an error.
    """

    general = True

    def __init__(self, *, max_proposals: int = 10_000) -> None:
        super().__init__()
        require_count("max_proposals", max_proposals)
        self.max_proposals = max_proposals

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
                    f"{n_particles} particles. Raise max_proposals, or use a sampler for unlikely boxes (smc, ghk)."
                )
            batch = min(max(n_particles, min(spent, block_elements(like.device) // (p * len(active)))), budget - spent)
            rest = target[active]
            points = draw_untruncated(rest, batch, generator)
            inside = torch.minimum(points - rest.lower[..., None], rest.upper[..., None] - points).amin(1) > 0
            slots = hits[active, None] + inside.cumsum(1) - 1
            row, column = (inside & (slots < n_particles)).nonzero(as_tuple=True)
            values[active[row], slots[row, column]] = points[row, :, column]
            spent += batch
            hits[active], tries[active] = slots[:, -1] + 1, spent
            active = active[hits[active] < n_particles]
        acceptance = hits.double() / tries
        return Particles.equally_weighted(values, acceptance.log()), Diagnostics({"acceptance": acceptance})
