"""The moves after a step: how many each row gets, and what becomes of the states between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.samplers.smc.density import Density
from torchprobit.samplers.smc.kernels import Kernel
from torchprobit.samplers.smc.population import Population
from torchprobit.samplers.smc.resamplers import Resampler

#: Waste-free resampling keeps at least this many chains, one for each lane of the kernels.
FEWEST_CHAINS = 16
#: A row may get up to 2 to this power times the usual moves, which bounds the cost.
MOST_DOUBLINGS = 8
#: Moves the particles in place.
Move = Callable[[Population, torch.Generator], None]


@dataclass(frozen=True, kw_only=True)
class Mixer:
    """Applies a kernel. The attributes are settings of SMC.

    A `tuning_set` holds the particles that the kernel is tuned on.
    """

    kernel: Kernel
    moves: int
    max_correlation: float | None

    def moves_for(self, guide: Population, is_resampled: Tensor | bool = True) -> Tensor:
        """`[N]`: `moves` times a power of 2, so that many rows have the same number."""
        return self.moves * 2 ** (guide.doublings.round().long() * is_resampled)

    def tuned(self, tuning_set: Population, density: Density, moves: Tensor) -> Move:
        """A function that gives each row its number of `moves` `[N]`."""
        counts, shares = moves.unique().tolist(), []
        for count in counts:
            rows = slice(None) if len(counts) == 1 else (moves == count).nonzero()[:, 0]
            its_density = density if len(counts) == 1 else density[rows]
            shares.append((rows, self.kernel.tuned(tuning_set[rows], its_density), its_density, count))

        def move(population: Population, generator: torch.Generator) -> None:
            if population.pilot is not None:
                population.log_kappa = population.pilot.log_kappa.clone()
            population.count(moves)
            for rows, kernel, its_density, count in shares:
                part = population if len(counts) == 1 else population[rows]
                kernel.apply(part, its_density, count, generator)
                if part is not population:
                    population[rows] = part

        return move

    def move_pilot(
        self,
        pilot: Population,
        tuning_set: Population,
        density: Density,
        is_resampled: Tensor,
        generator: torch.Generator,
    ) -> None:
        """Move the pilot, and adapt the number of moves to how far the resampled rows `[N]` correlate with their old
        places.
        """
        moves = self.moves_for(pilot, is_resampled)
        if self.max_correlation is None:
            self.tuned(tuning_set, density, moves)(pilot, generator)
            return
        before = _standardised(pilot)
        self.tuned(tuning_set, density, moves)(pilot, generator)
        correlation = (before * _standardised(pilot)).mean((1, 2)).clamp(0.01, 0.999)
        needed = (moves / self.moves * math.log(self.max_correlation) / correlation.log()).log2()
        pilot.doublings.lerp_(needed, is_resampled.to(needed) / 2).clamp_(0, MOST_DOUBLINGS)


def regrow(population: Population, move: Move, resampler: Resampler, length: int, generator: torch.Generator) -> None:
    """Waste-free SMC (Dau and Chopin 2022): resample a few particles, and keep every state of their chains."""
    size = population.points.shape[2]
    n_chains = min(size // 2, max(FEWEST_CHAINS, math.ceil(size / length)))
    heads = population.offspring(n_chains, resampler, generator)
    states = []
    figures = []
    length = math.ceil(size / n_chains)
    for index in range(length):
        if index:
            heads.log_kappa = population.log_kappa.clone()  # A chain that steered its own scale would be biased.
            move(heads, generator)
            figures.append(torch.stack([heads.log_kappa, heads.acceptance]))
        states.append(torch.cat([heads.points, heads.log_kernel[:, None]], dim=1))
    # A chain's states stay side by side. Where there are too many, some chains lose their first.
    places = torch.arange(n_chains * length, device=heads.points.device)
    kept = (places % length > 0) | (places // length >= len(places) - size)
    grown = torch.stack(states, dim=3).flatten(2)[..., kept]
    population.points = grown[:, :-1].contiguous()
    population.log_kernel = grown[:, -1].contiguous()
    population.weights = torch.full_like(population.weights, 1 / size)
    population.log_kappa, population.acceptance = torch.stack(figures).mean(0)


def _standardised(population: Population) -> Tensor:
    """The standardised coordinates `[N, p, M]`, with a Student t's outliers shrunk."""
    values = population.points - population.points.mean(2, keepdim=True)
    values = values.div_(2 * values.abs().mean(2, keepdim=True) + 1e-30).tanh_()
    values -= values.mean(2, keepdim=True)
    return values.div_(values.square().mean(2, keepdim=True).sqrt() + 1e-30)
