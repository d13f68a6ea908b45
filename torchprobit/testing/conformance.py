"""Whether a sampler, or a part of SMC, draws from the law that it is asked for."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, require_count
from torchprobit.model import Particles, Target
from torchprobit.numerics.seeds import seeded
from torchprobit.samplers import SMC, Minimax, Sampler
from torchprobit.samplers.smc import Density, Kernel, Path, Population, Resampler, StepRule
from torchprobit.testing.cases import REPLICATES, Case, users_cases, usual_cases
from torchprobit.testing.exact_boxes import ExactBoxes

#: The largest gap that passes, in standard errors of the mean over the replicates. A correct part exceeds it about once
#: in a thousand checks.
LIMIT = 5.4
#: A kernel is first tuned for this many moves.
TUNING_MOVES = 5
#: Its states are then averaged over this many moves, which shows a much smaller bias than the last state would.
KERNEL_MOVES = 160
#: The moments are recorded once in this many moves.
MOVES_BETWEEN_RECORDS = 4
#: A resampler is given the same weights this many times, which shows a bias of a few percent.
RESAMPLINGS = 2**14
SETTINGS = {Kernel: "kernel", Path: "path", Resampler: "resampling", StepRule: "step_rule"}


def check(
    part: Sampler | Kernel | Path | Resampler | StepRule,
    *,
    n_particles: int = 1024,
    seed: int = 0,
    boxes: ExactBoxes | Target | Sequence[ExactBoxes | Target] | None = None,
) -> str:
    """Check a sampler or a part of SMC against exact answers.

    It raises an AssertionError that names any fault. Otherwise it returns a report of how small a bias it could have
    seen.

    Args:
        n_particles: for each draw. With four times as many, a bias of half the size is seen.
        boxes: to use in place of the five usual ones, which have up to 12 coordinates. Each row is checked by itself. A
            Target may have any covariance, and is compared with exact draws.
    """
    require_count("n_particles", n_particles, least=16)
    setting = next((name for kind, name in SETTINGS.items() if isinstance(part, kind)), None)
    if setting is None and not isinstance(part, Sampler):
        raise ProbitError(f"check takes a Sampler, Kernel, Path, Resampler or StepRule, not {part!r}.")
    sampler = part if isinstance(part, Sampler) else SMC(**{str(setting): part})  # type: ignore[arg-type]
    trial = _Trial(type(part).__name__, n_particles, seeded(seed))
    cases = usual_cases() if boxes is None else users_cases(boxes)
    students = [case.as_student() for case in (cases[:-1] if boxes is None else cases) if case.target.is_normal]
    with torch.no_grad():
        if isinstance(part, Resampler):
            trial.of_resampler(part)
        for case in (*cases, *students) if isinstance(part, Kernel) else ():
            trial.of_kernel(part, case)  # type: ignore[arg-type]
        for case in (*cases, *students * sampler.general):
            trial.of_sampler(sampler, case)
        trial.of_randomness(sampler, cases[-1].target[:2])
    return trial.report()


class _Trial:
    """One run of the checks. `visible` holds, for each kind of figure, the least bias that would have failed on each
    box.
    """

    def __init__(self, name: str, n_particles: int, generator: torch.Generator) -> None:
        self.name = name
        self.n_particles = n_particles
        self.generator = generator
        self.largest = 0.0
        self.visible: dict[str, list[float]] = {}

    def report(self) -> str:
        lines = [
            f"{self.name} agrees with exact answers; the largest gap is {self.largest:.1f} standard errors.",
            "The least bias that it could have seen, from the easiest box to the hardest:",
        ]
        lines += [f"  {what}: {min(sizes):.2%} to {max(sizes):.2%}" for what, sizes in self.visible.items()]
        return "\n".join(lines)

    def of_sampler(self, sampler: Sampler, case: Case) -> None:
        target = case.target
        sampler.require_able(target)
        particles, diagnostics = sampler(target, self.n_particles, self.generator)
        self._require(
            all(figure.shape == (REPLICATES,) for figure in diagnostics.rows.values()), "diagnostics are not [N]"
        )
        self._follows(particles, case, f"on {case.name}")
        if sampler.recycles and target.is_normal:
            shift = (target.mean / 10).clamp(-target.deviations / 2, target.deviations / 2)
            source = replace(target, mean=target.mean - shift, covariance=target.covariance * 1.1)
            particles = sampler(source, self.n_particles, self.generator)[0]
            for earlier in source, target:  # A chain may need one pass to forget its start.
                particles = sampler.update(particles, earlier, target, self.n_particles, self.generator)[0]
            self._follows(particles, case, f"after `update` on {case.name}")

    def of_kernel(self, kernel: Kernel, case: Case) -> None:
        """Exact draws must still follow the target after the kernel's moves. It is tuned on other exact draws."""
        density = Density.of(case.target)
        tuning_set, population = (
            Population.of(Minimax()(case.target, self.n_particles, self.generator)[0], density, torch.zeros(REPLICATES))
            for _ in range(2)
        )
        tuning_set.steps += 1
        population.steps += 1
        # Without a formula, the exact draws' own noise is the limit, and more moves would gain little.
        before, recorded = population.values.clone(), []
        n_moves = KERNEL_MOVES // (4 if case.exact is None else 1 if before.shape[2] <= 4 else 2)
        try:
            for _ in range(TUNING_MOVES):
                kernel.tuned(tuning_set, density).apply(tuning_set, density, 1, self.generator)
            tuned = kernel.tuned(tuning_set, density)
            for _ in range(n_moves // MOVES_BETWEEN_RECORDS):
                population.log_kappa = tuning_set.log_kappa.clone()
                tuned.apply(population, density, MOVES_BETWEEN_RECORDS, self.generator)
                recorded.append(case.moments(Particles.equally_weighted(population.values)))
        except ProbitError as error:
            raise AssertionError(str(error)) from error
        self._require((population.values != before).any(2).double().mean() > 0.5, "most particles never move")
        first, second = (torch.stack(part[len(part) // 4 :]).mean(0) for part in zip(*recorded, strict=True))
        self._has_moments(first, second, None, case, f"after moves from exact draws on {case.name}", "the kernel alone")

    def of_resampler(self, resampler: Resampler) -> None:
        """Each particle's mean number of offspring is the size times its weight. Rows alternate between two sets."""
        for count, size in (24, 24), (24, 7), (9, 40):
            kinds = torch.empty(2, count).exponential_(generator=self.generator).add(0.2).square()
            kinds[0, ::4], kinds[1, -1] = 0, 0
            weights = (kinds / kinds.sum(1, keepdim=True)).repeat(RESAMPLINGS, 1)
            try:
                totals = resampler._running_total(weights.clone(), size, self.generator)
            except ProbitError as error:
                raise AssertionError(str(error)) from error
            counts = totals.diff(prepend=totals[:, :1] * 0).double()
            self._require(not counts[weights == 0].any(), "a particle that weighs nothing has offspring")
            counts = counts.view(RESAMPLINGS, -1)
            expected = size * weights[:2].double().flatten()
            # No whole number with this mean can vary less.
            errors = (counts.var(0).maximum(expected.frac() * (1 - expected.frac())) / RESAMPLINGS).sqrt() + 1e-5
            self._is_within(counts.mean(0) - expected, errors, "a particle's mean number of offspring")
            self._saw("offspring, as a share of those due", (errors / expected)[expected > 0])

    def of_randomness(self, sampler: Sampler, target: Target) -> None:
        state = torch.get_rng_state()
        first, again = (sampler(target, self.n_particles, torch.Generator().manual_seed(0))[0].values for _ in range(2))
        self._require(state.equal(torch.get_rng_state()), "it draws from torch's global generator")
        self._require(first.equal(again), "the same generator gives other particles")

    def _follows(self, particles: Particles, case: Case, where: str) -> None:
        values = particles.values
        weights = particles.log_weights.exp()
        target = case.target
        self._require(values.shape == (REPLICATES, self.n_particles, target.mean.shape[1]), "values are not [N, M, p]")
        self._require(values.dtype == target.mean.dtype, "the values lack the target's dtype")
        self._require(((weights.sum(1) - 1).abs() < 1e-3).all(), f"the weights do not add up to 1 {where}")
        inside = ((values >= target.lower[:, None] - 1e-3) & (values <= target.upper[:, None] + 1e-3)).all(2)
        self._require(values.isfinite().all() and (inside | (weights == 0)).all(), f"it leaves the box {where}")
        self._has_moments(*case.moments(particles), particles.log_prob, case, where, "a mean")

    def _has_moments(
        self, first: Tensor, second: Tensor, log_prob: Tensor | None, case: Case, where: str, label: str
    ) -> None:
        """From `[R, p]`, `[R, p, p]` and `[R]`. A bias that all coordinates share shows best in their mean."""
        true_first, true_second, true_log_prob = case.truth(self.n_particles, self.generator)
        first, second = first - true_first, second - true_second
        errors = self._is_zero(torch.cat([first, first.mean(1, keepdim=True)], dim=1), f"a mean {where}")
        self._saw(f"{label}, as a share of a standard deviation", errors[:-1])
        pooled = torch.stack([second.mean((1, 2)), second.diagonal(dim1=1, dim2=2).mean(1)], dim=1)
        self._is_zero(torch.cat([second.flatten(1), pooled], dim=1), f"a second moment {where}")
        if log_prob is not None:
            ratios = (log_prob - true_log_prob).expm1()[:, None]
            self._saw("the probability, as a share of itself", self._is_zero(ratios, f"the probability {where}"))

    def _is_zero(self, gaps: Tensor, what: str) -> Tensor:
        """Require that the means of `[R, n]` over the replicates are zero. Returns their standard errors `[n]`."""
        self._is_within(gaps.mean(0), errors := gaps.std(0) / math.sqrt(REPLICATES) + 1e-5, what)
        return errors

    def _is_within(self, gaps: Tensor, errors: Tensor, what: str) -> None:
        gap = float((gaps.abs() / errors).max())
        self._require(gap <= LIMIT, f"{what} is {gap:.1f} standard errors from the truth")
        self.largest = max(self.largest, gap)

    def _saw(self, what: str, errors: Tensor) -> None:
        self.visible.setdefault(what, []).append(LIMIT * float(errors.quantile(0.5)))

    def _require(self, holds: object, fault: str) -> None:
        if not holds:
            raise AssertionError(f"{self.name}: {fault}.")
