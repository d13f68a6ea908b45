"""The exact boxes against other integrals, and the check against parts with known faults."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from exact import one_factor_log_prob, rejection_moments
from scipy.stats import truncnorm

from torchprobit import ProbitError
from torchprobit.model import Particles, Target
from torchprobit.samplers import GHK, HMC, SMC, Diagnostics, Elliptical, Gibbs, Minimax
from torchprobit.samplers.smc import Density, Kernel, Path, Resampler, StepRule
from torchprobit.testing import ExactBoxes, check

INF = math.inf
MEAN, LOWER, UPPER = [0.3, -0.5, 0.1, 0.4], [0, -INF, -0.4, -INF], [INF, 0, 0.9, INF]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "shape"), [("factor", [0.9, -0.6, 0.3, 0.7]), ("markov", -0.7)])
def test_moments_are_those_of_plain_rejection(kind, shape):
    boxes = getattr(ExactBoxes, kind)(MEAN, shape, LOWER, UPPER)
    moments, se = rejection_moments(MEAN, boxes.target.covariance.numpy(), LOWER, UPPER)
    second = boxes.covariance[0] + boxes.mean.T @ boxes.mean
    assert (np.abs(torch.cat([boxes.mean[0], second.flatten()]).numpy() - moments) < 4 * se).all()


@pytest.mark.parametrize(("rho", "depth"), [(0.3, 0), (0.99, 3), (-0.9, 4), (0.999, 12)])
def test_the_two_agree_in_two_dimensions_however_deep(rho, depth):
    loadings, box = [abs(rho) ** 0.5, math.copysign(abs(rho) ** 0.5, rho)], ([depth, depth - 0.5], [INF, depth + 1])
    factor, markov = ExactBoxes.factor(0, loadings, *box), ExactBoxes.markov(0, rho, *box)
    for name in "log_prob", "mean", "covariance":
        assert torch.allclose(getattr(factor, name), getattr(markov, name), rtol=1e-7, atol=1e-9)


def test_many_dimensions_against_closed_forms():
    assert ExactBoxes.factor(0, [0.5**0.5] * 40, 0, INF).log_prob.item() == pytest.approx(-math.log(41), abs=1e-9)
    apart = ExactBoxes.markov([-6] * 30, 0, 0, INF)
    assert apart.covariance[0].numpy() == pytest.approx(np.eye(30) * truncnorm.var(6, INF), abs=1e-9)
    loadings = torch.linspace(0.1, 0.3, 60, dtype=torch.float64)
    deep = ExactBoxes.factor(-5, loadings, 0, INF)
    assert deep.log_prob == pytest.approx(
        one_factor_log_prob(deep.target.mean, loadings, deep.target.lower, deep.target.upper)
    )
    with pytest.raises(ProbitError, match="rho must lie"):
        ExactBoxes.markov([0, 0], 1, 0, INF)


class Walk(Kernel):
    def __init__(self, fault=None):
        self.fault = fault

    def move(self, population, density, generator):
        here = population.values
        noise = torch.randn(here.shape, generator=None if self.fault == "global" else generator)
        there = here + (0 if self.fault == "still" else noise * 0.5) + 0.05 * (self.fault == "drift")
        if self.fault == "hastings":  # It shrinks toward 0 by a hair, and is accepted as if it were symmetric.
            there = there - 0.003 * here
        if self.fault == "normal":
            density = density.with_inverse_dof(0)
        gain = density.log_prob(there) - density.log_prob(here) if self.fault != "blind" else 0
        accepted = torch.rand(here.shape[:2], generator=generator).log() < gain
        return there.where(accepted[..., None], here)


class Halves(StepRule):
    def __call__(self, progress):
        return (progress.remaining / 2).clamp(min=0.05)


class Independent(Resampler):
    def __init__(self, power=1):
        self.power = power

    def parents(self, weights, size, generator):
        return torch.multinomial(weights**self.power, size, replacement=True, generator=generator)


class Geometric(Path):
    def at(self, start, goal, theta):
        return goal.widened(-2 * theta.log()[:, None])


class Unweighted(GHK):
    def forward(self, target, n_particles, generator):
        particles, diagnostics = GHK(tilt=False)(target, n_particles, generator)
        return Particles.equally_weighted(particles.values), diagnostics


class WrongFromTheFourth(Minimax):
    def forward(self, target, n_particles, generator):
        mean = torch.cat([target.mean[:, :3], target.mean[:, 3:] + 0.1], dim=1)
        return super().forward(replace(target, mean=mean), n_particles, generator)


class OneEdge(Minimax):
    """It reflects at an upper edge, where an interval has two and the box has over three coordinates."""

    def forward(self, target, n_particles, generator):
        has_two = (target.upper - target.lower).isfinite() & (target.mean.shape[1] > 3)
        wider = replace(target, upper=target.upper + 0.3 * has_two)
        values = super().forward(wider, n_particles, generator)[0].values
        return Particles.equally_weighted(values.minimum(2 * target.upper[:, None] - values)), Diagnostics()


class TooLikely(Minimax):
    def forward(self, target, n_particles, generator):
        particles, diagnostics = super().forward(target, n_particles, generator)
        return replace(particles, log_prob=particles.log_prob + 0.01), diagnostics


class FirstRow(Independent):
    def parents(self, weights, size, generator):
        return super().parents(weights[:1].expand_as(weights), size, generator)


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        Walk(),
        Halves(),
        Independent(),
        Geometric(),
        SMC(kernel=Walk(), waste_free=True, moves=1),
        HMC(burn_in=8),
        Minimax(),
    ],
    ids=lambda part: type(part).__name__,
)
def test_right_parts_pass(part):
    assert "agrees" in check(part, n_particles=256)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "fault"),
    [
        (Walk("drift"), "a mean after moves"),
        (Walk("normal"), "Student t"),
        (Walk("blind"), "outside the box"),
        (Walk("still"), "never move"),
        (Walk("global"), "global generator"),
        (Independent(power=0.8), "mean number of offspring"),
        (Independent(power=1.05), "mean number of offspring"),
        (FirstRow(), "weighs nothing has offspring"),
        (WrongFromTheFourth(), "on 6 intervals"),
        (OneEdge(), "on 6 intervals"),
        (TooLikely(), "the probability"),
        (Unweighted(), "a mean on an orthant"),
        (Elliptical(burn_in=0, chains=256), "a mean"),
    ],
)
def test_faults_are_named(part, fault):
    with pytest.raises(AssertionError, match=fault):
        check(part, n_particles=256)


def test_a_mild_hastings_term_is_missed():
    with pytest.raises(AssertionError, match="after moves from exact draws"):
        check(Walk("hastings"))


@pytest.mark.slow
def test_false_alarms_are_rare():
    """At the rate of one in a thousand, two or more in these checks would come once in three thousand runs."""
    alarms = 0
    for seed in range(25):
        try:
            check(Minimax(), n_particles=64, seed=seed)
        except AssertionError:
            alarms += 1
    assert alarms <= 1


def test_own_boxes_are_checked_and_the_bias_that_is_stated_would_have_been_seen():
    sigma = torch.tensor([[2.0, 0.3, -0.5, 0], [0.3, 1, 0.2, 0.6], [-0.5, 0.2, 1, 0], [0, 0.6, 0, 1.5]])
    target = Target(torch.zeros(1, 4), sigma, torch.tensor([LOWER]), torch.tensor([UPPER]))
    with pytest.raises(AssertionError, match="on your box 2"):
        check(WrongFromTheFourth(), boxes=[ExactBoxes.markov([0, 0], 0.5, 0, INF), target])
    free = ExactBoxes.markov([0] * 4, 0.5, -INF, INF)
    stated = re.search(r"a mean.*: ([\d.]+)% to", check(Minimax(), boxes=free))[1]
    assert float(stated) / 100 == pytest.approx(5.4 / (64 * 1024) ** 0.5, rel=0.25)
    with pytest.raises(ProbitError, match="boxes takes"):
        check(Minimax(), boxes=[sigma])


def test_a_box_far_from_the_origin_raises_no_false_alarm():
    assert "agrees" in check(SMC(), boxes=ExactBoxes.markov([1000, 0], 0.5, [1000, 0], INF), n_particles=256)


def test_the_score_is_the_slope_of_the_log_density(generator):
    density = Density.of(ExactBoxes.markov(MEAN, 0.5, -INF, INF).target).with_inverse_dof(0.25)
    values = torch.randn(1, 5, 4, generator=generator, dtype=torch.float64, requires_grad=True)
    assert torch.allclose(density.score(values), torch.autograd.grad(density.log_prob(values).sum(), values)[0])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [SMC(moves=1), SMC(), SMC(waste_free=True), Gibbs(), Elliptical(burn_in=200)])
def test_the_measured_ess_reflects_the_error(sampler, generator):
    boxes = ExactBoxes.factor(-1, [0.95] * 12, 0, INF)
    particles, diagnostics = sampler(boxes.repeated(200), 2048, generator)
    implied = 1 / (2048 * boxes.errors(particles)[0].square().mean().item())
    # The coordinates' errors go together, so 200 replicates measure a variance to 10%. Batch means add a bias as large.
    assert 1 / diagnostics.rows["measured_ess"].reciprocal().mean().item() == pytest.approx(implied, rel=0.1 + 3 * 0.1)
