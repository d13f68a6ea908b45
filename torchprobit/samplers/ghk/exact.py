"""Exact independent draws: accept-reject on the tilted proposal (Botev 2017).

A particle's log weight is concave in x, and at the tilt's saddle point its slope is zero, so there it is largest.
"""

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.normal import log_interval_mass
from torchprobit.samplers.base import Diagnostics, block_elements
from torchprobit.samplers.ghk.draws import draw_any_box
from torchprobit.samplers.ghk.plan import Plan, make_plan
from torchprobit.samplers.rejection import AcceptReject, keep_accepted

#: Added to the bound on the log weights, to cover the error in the saddle point. It wastes this share of the proposals.
MARGIN = 1e-2
#: A row that has drawn this many coordinates without one acceptance is given up, rather than run for hours.
BARREN_WORK = 2e7


class Minimax(AcceptReject):
    """Independent draws by minimax tilting, with at most `max_proposals` proposals for each."""

    thread_safe = True

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        values = target.mean.new_empty(*target.mean.shape, n_particles)
        log_prob, figures = _fill(values, target.to(torch.float64), generator, self.max_proposals)
        return Particles.equally_weighted(values.mT, log_prob), Diagnostics(figures)


@default_modes()
def draw_exact(target: Target, n_draws: int, generator: torch.Generator, max_proposals: int) -> Tensor:
    """Draws `[N, p, M]` of a float64 target."""
    n_rows, p = target.mean.shape
    size = max(1, block_elements(target.mean.device) // (p * max(p, 16)))
    values = target.mean.new_empty(n_rows, p, n_draws)
    for first in range(0, n_rows if n_draws else 0, size):
        _fill(values[first : first + size], target[first : first + size], generator, max_proposals)
    return values


def _fill(
    values: Tensor, target: Target, generator: torch.Generator, max_proposals: int
) -> tuple[Tensor, dict[str, Tensor]]:
    """Fill `values` with draws. Returns the boxes' log probabilities `[N]`, and the figures of `Diagnostics.rows`."""
    n_rows, p, n_draws = values.shape
    plan = make_plan(target, tilt=True, tolerance=1e-6)
    bound = _largest_log_weight(plan) + MARGIN
    active = torch.arange(n_rows, device=values.device)
    hits, shares, tries = torch.zeros_like(active), torch.zeros_like(bound), torch.zeros_like(bound)
    spent, budget = 0, max_proposals * n_draws
    while len(active):
        if spent >= budget or (spent * p > BARREN_WORK and hits.min() == 0):
            raise ProbitError(
                f"Accept-reject kept only {int(hits.min())} of {spent:,} proposals for one box, short of {n_draws:,} "
                "draws. Raise max_proposals, or take a weighted sample."
            )
        batch = max(
            1, min(max(2 * n_draws, spent), 4 * block_elements(values.device) // (p * len(active)), budget - spent)
        )
        part = plan[active]
        uniforms = bound.new_empty(len(active), p + 2, batch).uniform_(1e-16, 1, generator=generator)
        draws = uniforms[:, 2:]
        radii = part.family.propose_radii(uniforms[:, 1:2], part.radius)
        log_share = draw_any_box(part, draws, radii) - bound[active, None]
        if not (log_share <= 0).all():
            raise ProbitError(
                "The tilt of one box could not be found precisely enough for exact draws. Take a weighted sample."
            )
        kept = uniforms[:, 0].log() < log_share
        points = part.loadings @ (draws + part.tilt[..., None])
        points = radii[:, None].dividing(points) + target.mean[active, :, None]
        spent += batch
        shares[active] += log_share.exp().sum(1)
        tries[active] = spent
        active = keep_accepted(values, hits, active, points.to(values.dtype), kept)
    return (shares / tries).log() + bound + plan.log_constant(), {"acceptance": shares / tries, "cost": p * tries}


def _largest_log_weight(plan: Plan) -> Tensor:
    """The bound `[N]` on each row's log weights, less the tilt's constant."""
    shift = plan.tilt + (plan.slopes @ (plan.tilt + plan.saddle)[..., None])[..., 0]

    def at_saddle(stretch: float) -> Tensor:
        log_mass = log_interval_mass(plan.lower * stretch - shift, plan.upper * stretch - shift, plan.width * stretch)
        return (log_mass - plan.tilt * plan.saddle).sum(1)

    return plan.family.largest_log_weight(at_saddle, plan.radius)
