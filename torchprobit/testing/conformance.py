"""Whether a sampler, or a part of SMC, draws from the law that it is asked for."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, require_count
from torchprobit.model import Particles, Target
from torchprobit.numerics.seeds import seeded
from torchprobit.samplers import SMC, Minimax, Sampler
from torchprobit.samplers.smc import Density, Kernel, Path, Population, Resampler, StepRule
from torchprobit.testing.exact_boxes import ExactBoxes

REPLICATES = 64
#: In standard errors of the mean over the replicates. A right sampler exceeds it about once in a thousand checks.
LIMIT = 5.0
KERNEL_MOVES, STUDENT_DOF = 30, 5.0
SETTINGS = {Kernel: "kernel", Path: "path", Resampler: "resampling", StepRule: "step_rule"}


def check(part: Sampler | Kernel | Path | Resampler | StepRule, *, n_particles: int = 1024, seed: int = 0) -> str:
    """Holds it to exact answers on three boxes. Raises an AssertionError that names the fault, or says what held."""
    require_count("n_particles", n_particles, least=16)
    setting = next((name for kind, name in SETTINGS.items() if isinstance(part, kind)), None)
    if setting is None and not isinstance(part, Sampler):
        raise ProbitError(f"check takes a Sampler, Kernel, Path, Resampler or StepRule, not {part!r}.")
    sampler = part if isinstance(part, Sampler) else SMC(**{str(setting): part})  # type: ignore[arg-type]
    trial = _Trial(type(part).__name__, n_particles, seeded(seed))
    with torch.no_grad():
        for name, boxes in _cases().items():
            if isinstance(part, Kernel):
                trial.of_kernel(part, boxes, name)
            trial.of_sampler(sampler, boxes, name)
        trial.of_randomness(sampler, boxes.repeated(2))
    return f"{trial.name} agrees with exact answers; the largest gap is {trial.largest:.1f} standard errors."


def _cases() -> dict[str, ExactBoxes]:
    inf = math.inf
    return {
        "an orthant": ExactBoxes.factor([-0.6, 0.4, 0.3], [0.8, 0.6, -0.5], [0, -inf, 0], [inf, 0, inf]),
        "intervals": ExactBoxes.markov([0.2, -0.3, 0.5], -0.6, [0.2, -inf, -1], [1.3, inf, 0.4]),
        "a tail": ExactBoxes.markov([-1.2, -0.9], 0.7, 0, inf),
    }


class _Trial:
    def __init__(self, name: str, n_particles: int, generator: torch.Generator) -> None:
        self.name, self.n_particles, self.generator, self.largest = name, n_particles, generator, 0.0

    def of_sampler(self, sampler: Sampler, boxes: ExactBoxes, case: str) -> None:
        target = boxes.repeated(REPLICATES)
        particles, diagnostics = sampler(target, self.n_particles, self.generator)
        self._require(all(own.shape == (REPLICATES,) for own in diagnostics.rows.values()), "diagnostics are not [N]")
        self._follows(particles, target, boxes, f"on {case}")
        if sampler.recycles:
            source = replace(target, mean=target.mean * 0.9, covariance=target.covariance * 1.1)
            particles = sampler(source, self.n_particles, self.generator)[0]
            for earlier in source, target:  # A chain may need one pass to forget its start.
                particles = sampler.update(particles, earlier, target, self.n_particles, self.generator)[0]
            self._follows(particles, target, boxes, f"after `update` on {case}")
        if sampler.general:
            student = replace(target, dof=STUDENT_DOF, covariance=target.covariance.repeat(REPLICATES, 1, 1))
            self._like_exact_draws(sampler(student, self.n_particles, self.generator)[0], student, f"on {case}")

    def of_kernel(self, kernel: Kernel, boxes: ExactBoxes, case: str) -> None:
        """Exact draws must stay so."""
        for dof in math.inf, STUDENT_DOF:
            density = Density.of(target := replace(boxes.repeated(REPLICATES), dof=dof))
            draws = Minimax()(target, self.n_particles, self.generator)[0]
            population, before = Population.of(draws, density, torch.zeros(REPLICATES)), draws.values.clone()
            population.steps += 1
            try:
                for _ in range(KERNEL_MOVES):
                    kernel.tuned(population, density).apply(population, density, 1, self.generator)
            except ProbitError as error:
                raise AssertionError(str(error)) from error
            self._require((population.values != before).any(2).double().mean() > 0.5, "most particles never move")
            moved = Particles.equally_weighted(population.values)
            if target.is_normal:
                self._follows(moved, target, boxes, f"after {KERNEL_MOVES} moves from exact draws on {case}")
            else:
                self._like_exact_draws(moved, target, f"after {KERNEL_MOVES} moves from exact draws on {case}")

    def of_randomness(self, sampler: Sampler, target: Target) -> None:
        state = torch.get_rng_state()
        first, again = (sampler(target, self.n_particles, torch.Generator().manual_seed(0))[0].values for _ in range(2))
        self._require(state.equal(torch.get_rng_state()), "it draws from torch's global generator")
        self._require(first.equal(again), "the same generator gives other particles")

    def _follows(self, particles: Particles, target: Target, boxes: ExactBoxes, where: str) -> None:
        values, weights = particles.values, particles.log_weights.exp()
        self._require(values.shape == (REPLICATES, self.n_particles, target.mean.shape[1]), "values are not [N, M, p]")
        self._require(values.dtype == target.mean.dtype, "the values lack the target's dtype")
        self._require(((weights.sum(1) - 1).abs() < 1e-3).all(), f"the weights do not add up to 1 {where}")
        inside = ((values >= target.lower[:, None] - 1e-3) & (values <= target.upper[:, None] + 1e-3)).all(2)
        self._require(values.isfinite().all() and (inside | (weights == 0)).all(), f"it leaves the box {where}")
        first, second = boxes.errors(particles)
        self._is_zero(first, f"a mean {where}")
        self._is_zero(second, f"a second moment {where}")
        if particles.log_prob is not None:
            self._is_zero((particles.log_prob - boxes.log_prob).expm1(), f"the probability {where}")

    def _like_exact_draws(self, particles: Particles, target: Target, where: str) -> None:
        def bounded_moments(own: Particles) -> Tensor:
            values = (own.values - target.mean[:, None]).div(2).tanh()
            return (torch.cat([values, values.square()], dim=2) * own.log_weights.exp()[..., None]).sum(1)

        exact = Minimax()(target, self.n_particles, self.generator)[0]
        self._is_zero(bounded_moments(particles) - bounded_moments(exact), f"a moment of a Student t {where}")

    def _is_zero(self, errors: Tensor, what: str) -> None:
        rounding = 1e-5
        gap = float((errors.mean(0).abs() / (errors.std(0) / math.sqrt(REPLICATES) + rounding)).max())
        self._require(gap <= LIMIT, f"{what} is {gap:.1f} standard errors from the truth")
        self.largest = max(self.largest, gap)

    def _require(self, holds: object, fault: str) -> None:
        if not holds:
            raise AssertionError(f"{self.name}: {fault}.")
