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

#: Waste-free resampling keeps at least so many chains, which the kernels move at once.
FEWEST_CHAINS = 16
#: A row may get up to 2 to this power times the usual moves.
MOST_DOUBLINGS = 8
#: Moves the particles in place.
Move = Callable[[Population, torch.Generator], None]


@dataclass(frozen=True, kw_only=True)
class Mixer:
    """Applies a kernel. The attributes are settings of SMC.

    A `teacher` is the particles that the kernel is tuned on.
    """

    kernel: Kernel
    moves: int
    max_correlation: float | None

    def moves_for(self, guide: Population, is_resampled: Tensor | bool = True) -> Tensor:
        """`[N]`: `moves` times a power of 2, so that many rows have the same number."""
        return self.moves * 2 ** (guide.doublings.round().long() * is_resampled)

    def tuned(self, teacher: Population, density: Density, moves: Tensor) -> Move:
        """What gives each row its own number of `moves` `[N]`."""
        counts, shares = moves.unique().tolist(), []
        for count in counts:
            rows = slice(None) if len(counts) == 1 else (moves == count).nonzero()[:, 0]
            own = density if len(counts) == 1 else density[rows]
            shares.append((rows, self.kernel.tuned(teacher[rows], own), own, count))

        def move(population: Population, generator: torch.Generator) -> None:
            if population.pilot is not None:
                population.log_kappa = population.pilot.log_kappa.clone()
            population.count(moves)
            for rows, kernel, own, count in shares:
                kernel.apply(part := population if len(counts) == 1 else population[rows], own, count, generator)
                if part is not population:
                    population[rows] = part

        return move

    def move_pilot(
        self, pilot: Population, teacher: Population, density: Density, is_resampled: Tensor, generator: torch.Generator
    ) -> None:
        """Also steer the number of moves, by how much the rows that were resampled `[N]` remember of their places."""
        moves = self.moves_for(pilot, is_resampled)
        if self.max_correlation is None:
            self.tuned(teacher, density, moves)(pilot, generator)
            return
        before = _standardised(pilot)
        self.tuned(teacher, density, moves)(pilot, generator)
        correlation = (before * _standardised(pilot)).mean((1, 2)).clamp(0.01, 0.999)
        needed = (moves / self.moves * math.log(self.max_correlation) / correlation.log()).log2()
        pilot.doublings.lerp_(needed, is_resampled.to(needed) / 2).clamp_(0, MOST_DOUBLINGS)


def regrow(population: Population, move: Move, resampler: Resampler, length: int, generator: torch.Generator) -> None:
    """Waste-free SMC (Dau and Chopin 2022): resample a few particles, and keep every state of their chains."""
    size = population.points.shape[2]
    n_chains = min(size // 2, max(FEWEST_CHAINS, math.ceil(size / length)))
    heads, states, figures = population.offspring(n_chains, resampler, generator), [], []
    for index in range(length := math.ceil(size / n_chains)):
        if index:
            heads.log_kappa = population.log_kappa.clone()  # A chain that steered its own scale would be biased.
            move(heads, generator)
            figures.append(torch.stack([heads.log_kappa, heads.acceptance]))
        states.append(torch.cat([heads.points, heads.log_kernel[:, None]], dim=1))
    # A chain's states stay side by side. Where there are too many, some chains lose their first.
    places = torch.arange(n_chains * length, device=heads.points.device)
    kept = (places % length > 0) | (places // length >= len(places) - size)
    grown = torch.stack(states, dim=3).flatten(2)[..., kept]
    population.points, population.log_kernel = grown[:, :-1].contiguous(), grown[:, -1].contiguous()
    population.weights = torch.full_like(population.weights, 1 / size)
    population.log_kappa, population.acceptance = torch.stack(figures).mean(0)


def _standardised(population: Population) -> Tensor:
    """The coordinates `[N, p, M]`, with a Student t's outliers drawn in."""
    values = population.points - population.points.mean(2, keepdim=True)
    values = values.div_(2 * values.abs().mean(2, keepdim=True) + 1e-30).tanh_()
    values -= values.mean(2, keepdim=True)
    return values.div_(values.square().mean(2, keepdim=True).sqrt() + 1e-30)
