"""The paper's Algorithm 1, and the E step of its Algorithm 2."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchprobit.errors import choose, named_or_given, require_between, require_count, require_flag
from torchprobit.model.particles import Particles, effective_share, measured_share
from torchprobit.model.target import Target
from torchprobit.numerics.resampling import SCHEMES, ancestors
from torchprobit.options import option
from torchprobit.samplers.base import Diagnostics, Sampler
from torchprobit.samplers.independent import draw_independent, draw_untruncated, is_independent
from torchprobit.samplers.smc import paths, step_rules
from torchprobit.samplers.smc.annealer import Annealer
from torchprobit.samplers.smc.density import Density
from torchprobit.samplers.smc.kernels import GibbsSweep, Kernel
from torchprobit.samplers.smc.mixing import Mixer
from torchprobit.samplers.smc.paths import Path
from torchprobit.samplers.smc.population import Population
from torchprobit.samplers.smc.random_walk import RandomWalk
from torchprobit.samplers.smc.resamplers import ByScheme, Resampler
from torchprobit.samplers.smc.step_rules import StepRule
from torchprobit.samplers.smc.trace import Trace

#: Where the paper as printed differs from the defaults.
PAPER: dict[str, Any] = {
    "path": "in_turn",
    "bridge": "student_linear",
    "step_rule": "paper",
    "retreat": False,
    "resample_dead": False,
    "moves": 1,
    "stretches": 0,
    "pilot": False,
    "first_kappa": 1.0,
    "kappa_gain": 7.0,
    "proposal": "last_density",
    "reuse_proposals": False,
    "largest_rescaling": None,
}
BRIDGES: dict[str, list[Path]] = {
    "student": [paths.RaiseLogDof(), paths.JumpToNormal()],
    "student_linear": [paths.RaiseDof(), paths.JumpToNormal()],
    "gaussian": [],
}
Leg = tuple[Path, tuple[Density, Density]]


class SMC(Sampler):
    """Draws from an untruncated Student t, moves the box in, raises the degrees of freedom, and jumps to the normal.

    An ESS is a share of the particles.

    Args:
        recycle: between EM iterations, `rescale` the particles to the new mean and then reweight them (the paper's),
            only `reweight` them, or draw `fresh` ones.
        largest_rescaling: a coordinate whose mean changes by a larger factor is only reweighted; None for no limit.
        path: the box's edges move in `together`, or `in_turn` as in the paper; or a Path.
        bridge: `student`, which steps in log nu; `student_linear`, which steps in nu; or `gaussian`, which has no t.
        step_rule: `robbins_monro`, `paper`, `exact`, `fixed`, or a StepRule.
        zeta, least_step: the gain and the least step of the first two.
        ess_target: the ESS that a step aims to keep; by default `ess_threshold`.
        retreat: halve a step that would keep under half of that. A step that would keep nothing is always halved.
        resampling: `systematic`, `stratified`, `multinomial`, `residual`, or a Resampler.
        ess_threshold: below which a row is resampled.
        resample_dead: also resample a row whenever the box has cut off a particle.
        waste_free: at every step, resample one particle in `chain_length`, and keep each state of their chains.
        kernel: `random_walk`, `gibbs`, or a Kernel.
        moves: the least applications of the kernel in each step, or between the states of a chain.
        pilot: tune the steps and moves of a fresh draw on a few particles that are then thrown away.
        max_correlation: after resampling, a row gets as many moves as leave the pilot's particles about this
            correlation with their earlier places. With None it always gets `moves`.
        stretches: moves of the random walk in a particle's distance from the box's corner, after the others.
        acceptance: the rate at which the random walk aims.
        first_kappa, kappa_gain: its first scale, by default 3 / p; and the paper's xi, by which it is steered.
        proposal: its covariance is that of the `other_half` of the particles, or of all at the `last_density`.
        reuse_proposals: the moves of a step share their random numbers, each time with other particles.
    """

    thread_safe = True
    general = True

    def __init__(
        self,
        *,
        recycle: str = "rescale",
        largest_rescaling: float | None = 1.25,
        path: str | Path = "together",
        bridge: str = "student",
        step_rule: str | StepRule = "robbins_monro",
        zeta: float = 2.0,
        least_step: float = 0.02,
        ess_target: float | None = None,
        retreat: bool = True,
        resampling: str | Resampler = "systematic",
        ess_threshold: float = 0.8,
        resample_dead: bool = True,
        waste_free: bool = False,
        chain_length: int = 16,
        kernel: str | Kernel = "random_walk",
        moves: int = 4,
        acceptance: float = 0.3,
        first_kappa: float | None = None,
        kappa_gain: float = 3.0,
        proposal: str = "other_half",
        reuse_proposals: bool = True,
        stretches: int = 3,
        pilot: bool = True,
        max_correlation: float | None = 0.8,
    ) -> None:
        super().__init__()
        ess_target = ess_threshold if ess_target is None else ess_target
        require_count("moves", moves)
        require_count("stretches", stretches, least=0)
        require_between("max_correlation", 0.5 if max_correlation is None else max_correlation, 0, 1)
        require_count("chain_length", chain_length, least=2)
        for name, share in {"ess_threshold": ess_threshold, "ess_target": ess_target, "acceptance": acceptance}.items():
            require_between(name, share, 0, 1)
        for name, size in {"zeta": zeta, "least_step": least_step, "kappa_gain": kappa_gain}.items():
            require_between(name, size, 0)
        require_between("first_kappa", 1 if first_kappa is None else first_kappa, 0)
        require_between("largest_rescaling", 2 if largest_rescaling is None else largest_rescaling, 1)
        flags = {"retreat": retreat, "resample_dead": resample_dead, "waste_free": waste_free}
        for name, flag in (flags | {"reuse_proposals": reuse_proposals, "pilot": pilot}).items():
            require_flag(name, flag)
        routes = {"rescale": (True, largest_rescaling or math.inf), "reweight": (True, 1.0), "fresh": (False, 1.0)}
        self.recycles, self.largest_rescaling = choose("recycle", recycle, routes)
        self.path = named_or_given("path", path, {"together": paths.ShrinkBox(), "in_turn": paths.ShrinkInTurn()}, Path)
        self.bridge = choose("bridge", bridge, BRIDGES)
        self.first_kappa = first_kappa
        self.pilot = pilot
        rules = {
            "robbins_monro": step_rules.RobbinsMonro(zeta, least_step),
            "paper": step_rules.AsPrinted(zeta, least_step),
            "exact": step_rules.ExactESS(),
            "fixed": step_rules.FixedSchedule(),
        }
        resamplers = {name: ByScheme(scheme) for name, scheme in SCHEMES.items()}
        looks_back = choose("proposal", proposal, {"other_half": False, "last_density": True})
        walk = RandomWalk(
            acceptance=acceptance, gain=kappa_gain, stretches=stretches, reuse=reuse_proposals, looks_back=looks_back
        )
        chosen = named_or_given("kernel", kernel, {"random_walk": walk, "gibbs": GibbsSweep()}, Kernel)
        self.annealer = Annealer(
            step_rule=named_or_given("step_rule", step_rule, rules, StepRule),
            resampler=named_or_given("resampling", resampling, resamplers, Resampler),
            mixer=Mixer(kernel=chosen, moves=moves, max_correlation=max_correlation),
            ess_threshold=ess_threshold,
            ess_target=ess_target,
            retreat=retreat,
            resample_dead=resample_dead,
            chain_length=chain_length if waste_free else None,
        )

    def rows_per_block(self, n_particles: int, n_outcomes: int) -> int:
        # The kernels take a row at a time, so a block need only outweigh the cost of calling them.
        return 4 * super().rows_per_block(n_particles, n_outcomes)

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        require_count("The number of particles", n_particles, least=4)
        goal = Density.of(target)
        if is_independent(target):
            particles = draw_independent(target, n_particles, generator)
            ones = particles.ess()
            return particles, Diagnostics({"ess": ones, "measured_ess": ones, "log_prob_se": 0 * ones})
        later = self.bridge if target.is_normal else []  # A Student t is its own bridge.
        first = replace(target, dof=paths.FIRST_DOF) if later else target
        boxed = goal.with_inverse_dof(1 / first.dof)
        start = boxed.widened(torch.full_like(target.mean, torch.inf))

        def drawn(size: int) -> Population:
            made = self._population(Particles.equally_weighted(draw_untruncated(first, size, generator).mT), start)
            made.count(1)
            return made

        population = drawn(n_particles)
        population.pilot = drawn(_pilot_size(n_particles, target.mean.shape[1])) if self.pilot else None
        legs = [(self.path, (start, boxed)), *((path, (boxed, goal)) for path in later)]
        particles, diagnostics = self._follow(population, legs, generator)
        diagnostics.rows["log_prob_se"] = population.log_prob_se()
        return particles, diagnostics

    def update(
        self, particles: Particles, source: Target, target: Target, n_particles: int, generator: torch.Generator
    ) -> tuple[Particles, Diagnostics]:
        if not self.recycles or is_independent(target):
            return self(target, n_particles, generator)
        if n_particles != particles.values.shape[1]:
            offspring = self.annealer.resampler._running_total(particles.log_weights.exp(), n_particles, generator)
            values = particles.values.mT.take_along_dim(ancestors(offspring, n_particles)[:, None], dim=2).mT
            particles = Particles.equally_weighted(values, particles.log_prob)
        start = Density.of(source)
        factor = _rescaling(source, target, self.largest_rescaling)
        start = replace(start, mean=start.mean * factor, whitener=start.whitener / factor[:, None, :])
        rescaled = replace(particles, values=(particles.values.mT * factor[..., None]).mT)
        return self._follow(
            self._population(rescaled, start), [(paths.Temper(), (start, Density.of(target)))], generator
        )

    def _population(self, particles: Particles, start: Density) -> Population:
        """A population that takes over the particles' storage."""
        # A random walk in p dimensions does best with a variance of order 1 / p.
        log_kappa = torch.full_like(start.inverse_dof, math.log(self.first_kappa or 3 / start.mean.shape[1]))
        return Population.of(
            particles, start, particles.log_kappa if isinstance(particles, TunedParticles) else log_kappa
        )

    def _follow(
        self, population: Population, legs: list[Leg], generator: torch.Generator
    ) -> tuple[Particles, Diagnostics]:
        """Along each path from its start to its goal, in place."""
        trace = Trace()
        for path, ends in legs:
            population = self.annealer.follow(population, path, ends, generator, trace)
        if not self.annealer.resample_dead:  # Those that were cut off weigh nothing, but must lie in the box too.
            heaviest = population.points.take_along_dim(population.weights.argmax(1)[:, None, None], dim=2)
            population.points = population.points.where(population.weights[:, None] > 0, heaviest)
        figures = {
            "ess": effective_share(population.weights),
            "measured_ess": measured_share(population.points, population.weights),
            "acceptance": population.acceptance,
            "kappa": population.log_kappa.exp(),
            "steps": population.steps,
            "moves": self.annealer.mixer.moves_for(population.guide).float(),
            "cost": population.cost + (0 if population.pilot is None else population.pilot.cost),
        }
        tuned = TunedParticles(
            population.values, population.weights.log(), population.log_prob, log_kappa=population.log_kappa
        )
        return tuned, Diagnostics(figures, trace.of_first_row(), trace.of_all_rows())

    @property
    def _is_reentrant(self) -> bool:
        return super()._is_reentrant and not any(
            isinstance(part, Path | StepRule | Resampler | Kernel) for part in self._settings().values()
        )

    def _idle_settings(self, target: Target, is_recycled: bool) -> dict[str, str]:
        settings = self._settings() if type(self) is SMC else {}
        if not settings or is_independent(target):
            return dict.fromkeys(settings, "independent coordinates are drawn directly")
        waste_free = option("sampler.waste_free", True)
        cases = [
            ("recycle largest_rescaling", not is_recycled, "this fit keeps no particles between iterations"),
            (
                "largest_rescaling",
                settings["recycle"] != "rescale",
                f"it is for {option('sampler.recycle', 'rescale')}",
            ),
            ("bridge", not target.is_normal, "a Student t is its own bridge"),
            ("zeta least_step", settings["step_rule"] not in ("robbins_monro", "paper"), "this step rule has no gain"),
            ("ess_target", settings["step_rule"] == "fixed" and not settings["retreat"], "the steps are fixed"),
            ("max_correlation", not settings["pilot"], "it is measured on the pilot"),
            ("chain_length", not settings["waste_free"], f"it is for {waste_free}"),
            ("resample_dead", settings["waste_free"], f"{waste_free} resamples at every step"),
            (
                "ess_threshold",
                settings["waste_free"] and settings["ess_target"],
                f"{waste_free} resamples at every step",
            ),
            (
                "acceptance kappa_gain proposal reuse_proposals stretches",
                settings["kernel"] != "random_walk",
                "it is the random walk's",
            ),
            ("first_kappa", settings["kernel"] == "gibbs", "it is the random walk's"),
            (
                "reuse_proposals",
                settings["moves"] == 1 and not (settings["pilot"] and settings["max_correlation"]),
                "one move has nothing to reuse",
            ),
        ]
        return {name: reason for names, is_idle, reason in cases if is_idle for name in names.split()}


@dataclass(frozen=True, kw_only=True)
class TunedParticles(Particles):
    """Particles that carry each row's log kappa `[N]` into the next EM iteration."""

    log_kappa: Tensor


def _pilot_size(n_particles: int, n_outcomes: int) -> int:
    """Enough particles for each half of the pilot to estimate a covariance."""
    return 32 * math.ceil(max(64, min(n_particles, 16 * n_outcomes)) / 32)


def _rescaling(source: Target, target: Target, largest: float) -> Tensor:
    """The paper's inverse D, `[N, p]`: the factors that take each old mean to the new one.

    A coordinate keeps the factor 1, and is left to the reweighting, where its mean is zero, changes sign or changes by
    the `largest` factor or more, or where its interval has an edge other than zero, which scaling would move.
    """
    factor = target.mean / source.mean
    cone = (target.lower.isinf() | (target.lower == 0)) & (target.upper.isinf() | (target.upper == 0))
    return factor.where(cone & (factor > 1 / largest) & (factor < largest), 1.0)
