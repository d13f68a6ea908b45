"""The paper's Algorithm 1, and the E step of its Algorithm 2."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprobit.errors import choose, require_between, require_count
from torchprobit.model.particles import Particles, effective_share
from torchprobit.model.target import Target
from torchprobit.numerics.resampling import SCHEMES, ancestors
from torchprobit.samplers.base import Diagnostics, Sampler
from torchprobit.samplers.independent import draw_independent, draw_untruncated, is_independent
from torchprobit.samplers.smc.annealer import Annealer, Trace
from torchprobit.samplers.smc.density import Density
from torchprobit.samplers.smc.kernels import GibbsSweep, RandomWalk
from torchprobit.samplers.smc.paths import FIRST_DOF, JumpToNormal, Path, RaiseDof, ShrinkBox, Temper
from torchprobit.samplers.smc.population import Population
from torchprobit.samplers.smc.step_rules import STEP_RULES

#: The largest factor by which recycling rescales a coordinate. Beyond it the rescaled sample is the worse start.
LARGEST_RESCALING = 1.25


class SMC(Sampler):
    """Draws from an untruncated Student t, moves the box in, raises the degrees of freedom, and jumps to the normal.

    Args:
        recycle: between EM iterations, `rescale` the particles to the new mean and then reweight them (the paper's),
            only `reweight` them, or draw `fresh` ones.
        bridge: `student`, or `gaussian` to move the box in under the normal itself.
        step_rule: `robbins_monro` (the paper's), `exact` or `fixed`.
        resampling: `systematic`, `stratified`, `multinomial` or `residual`.
        kernel: `random_walk` or `gibbs`.
        moves: applications of the kernel in each step.
        ess_threshold: the share of the particles that a step aims to keep, and below which a row is resampled.
        acceptance: the rate at which the random walk aims.
        kappa_gain: the paper's xi, by which log kappa answers a miss of that rate.
    """

    general = True

    def __init__(
        self,
        *,
        recycle: str = "rescale",
        bridge: str = "student",
        step_rule: str = "robbins_monro",
        resampling: str = "systematic",
        kernel: str = "random_walk",
        moves: int = 4,
        ess_threshold: float = 0.8,
        acceptance: float = 0.3,
        kappa_gain: float = 3.0,
    ) -> None:
        super().__init__()
        require_count("moves", moves)
        require_between("ess_threshold", ess_threshold, 0, 1)
        require_between("acceptance", acceptance, 0, 1)
        require_between("kappa_gain", kappa_gain, 0)
        routes = {"rescale": (True, True), "reweight": (True, False), "fresh": (False, False)}
        self.recycles, self.rescales = choose("recycle", recycle, routes)
        self.student = choose("bridge", bridge, {"student": True, "gaussian": False})
        kernels = {"random_walk": RandomWalk(acceptance, kappa_gain), "gibbs": GibbsSweep()}
        self.annealer = Annealer(
            step_rule=choose("step_rule", step_rule, STEP_RULES)(ess_threshold),
            scheme=choose("resampling", resampling, SCHEMES),
            kernel=choose("kernel", kernel, kernels),
            moves=moves,
            ess_threshold=ess_threshold,
        )

    def rows_per_block(self, n_particles: int, n_outcomes: int) -> int:
        # The kernels take a row at a time, so a block need only outweigh the cost of calling them.
        return 4 * super().rows_per_block(n_particles, n_outcomes)

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        require_count("The number of particles", n_particles, least=4)
        goal = Density.of(target)
        if is_independent(target):
            particles = draw_independent(target, n_particles, generator)
            return particles, Diagnostics({"ess": particles.ess()})
        bridged = self.student and target.is_normal  # A Student t is its own bridge.
        first = replace(target, dof=FIRST_DOF) if bridged else target
        bridge = goal.with_inverse_dof(1 / first.dof)
        paths: list[Path] = [ShrinkBox(bridge, target.deviations)]
        if bridged:
            paths += [RaiseDof(goal), JumpToNormal(goal)]
        everywhere = torch.full_like(target.mean, torch.inf)
        draws = Particles.equally_weighted(draw_untruncated(first, n_particles, generator).mT)
        return self._follow(draws, replace(bridge, lower=-everywhere, upper=everywhere), paths, generator)

    def update(
        self, particles: Particles, source: Target, target: Target, n_particles: int, generator: torch.Generator
    ) -> tuple[Particles, Diagnostics]:
        if not self.recycles or is_independent(target):
            return self(target, n_particles, generator)
        if n_particles != particles.values.shape[1]:
            parents = ancestors(self.annealer.scheme(particles.log_weights.exp(), n_particles, generator), n_particles)
            values = particles.values.mT.take_along_dim(parents[:, None], dim=2).mT
            particles = Particles.equally_weighted(values, particles.log_prob)
        start = Density.of(source)
        factor = _rescaling(source, target) if self.rescales else torch.ones_like(source.mean)
        start = replace(start, mean=start.mean * factor, whitener=start.whitener / factor[:, None, :])
        rescaled = replace(particles, values=(particles.values.mT * factor[..., None]).mT)
        return self._follow(rescaled, start, [Temper(start, Density.of(target))], generator)

    def _follow(
        self, particles: Particles, start: Density, paths: list[Path], generator: torch.Generator
    ) -> tuple[Particles, Diagnostics]:
        """Take particles of `start`, whose storage is used up, along the paths."""
        points = particles.values.mT.contiguous()
        zeros = torch.zeros_like(start.inverse_dof)
        # A random walk in p dimensions does best with a variance of order 1 / p.
        first_log_kappa = zeros + math.log(3 / points.shape[1])
        population = Population(
            points=points,
            weights=particles.log_weights.exp(),
            log_kernel=start.log_kernel(points),
            log_constant=start.log_constant(),
            log_prob=zeros.double().clone() if particles.log_prob is None else particles.log_prob.clone(),
            log_kappa=particles.log_kappa.clone() if isinstance(particles, TunedParticles) else first_log_kappa,
            acceptance=zeros.clone(),
            steps=zeros.clone(),
        )
        trace = Trace()
        for path in paths:
            population = self.annealer.follow(population, path, generator, trace)
        figures = {
            "ess": effective_share(population.weights),
            "acceptance": population.acceptance,
            "kappa": population.log_kappa.exp(),
            "steps": population.steps,
        }
        tuned = TunedParticles(
            population.points.mT, population.weights.log(), population.log_prob, log_kappa=population.log_kappa
        )
        return tuned, Diagnostics(figures, trace.stacked())


@dataclass(frozen=True, kw_only=True)
class TunedParticles(Particles):
    """Particles that carry each row's log kappa `[N]` into the next EM iteration."""

    log_kappa: Tensor


def _rescaling(source: Target, target: Target) -> Tensor:
    """The paper's inverse D, `[N, p]`: the factors that take each old mean to the new one.

    A coordinate keeps the factor 1, and is left to the reweighting, where its mean is zero, changes sign or changes by
    a large factor, or where its interval has an edge other than zero, which scaling would move.
    """
    factor = target.mean / source.mean
    cone = (target.lower.isinf() | (target.lower == 0)) & (target.upper.isinf() | (target.upper == 0))
    return factor.where(cone & (factor > 1 / LARGEST_RESCALING) & (factor < LARGEST_RESCALING), 1.0)
