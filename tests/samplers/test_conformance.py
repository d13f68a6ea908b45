"""Every sampler, and every part of the SMC sampler, on skewed targets with known answers."""

from functools import cache

import numpy as np
import pytest
import torch
from exact import rejection_moments
from scipy.stats import multivariate_normal, norm, truncnorm

from torchprobit import ProbitError
from torchprobit.model import Target
from torchprobit.samplers import GHK, HMC, SMC, Elliptical, Gibbs, Minimax, Rejection
from torchprobit.samplers.smc.sampler import PAPER

SAMPLERS = {
    "smc": SMC(),
    "smc-gaussian": SMC(bridge="gaussian"),
    **{f"smc-{name}": SMC(step_rule=name) for name in ("exact", "fixed")},
    **{f"smc-{name}": SMC(resampling=name) for name in ("multinomial", "stratified", "residual")},
    **{f"smc-{name}": SMC(recycle=name) for name in ("reweight", "fresh")},
    "smc-gibbs": SMC(kernel="gibbs", moves=1),
    "smc-paper": SMC(**PAPER | {"least_step": 0.5}),  # Its own takes hundreds of steps to raise nu.
    "smc-in-turn": SMC(path="in_turn", step_rule="exact"),
    "smc-waste-free": SMC(waste_free=True, moves=2),
    "hmc": HMC(burn_in=10),
    "elliptical": Elliptical(burn_in=150),
    "minimax": Minimax(),
    "gibbs": Gibbs(),
    "rejection": Rejection(),
    "ghk": GHK(),
    "ghk-untilted": GHK(tilt=False),
}
SIGMA = np.array([[1.0, 0.6, -0.3], [0.6, 1.5, 0.2], [-0.3, 0.2, 0.7]])
MEAN = np.array([-0.6, 0.4, 0.3])
BOXES = {
    "orthant": ([0, -np.inf, 0], [np.inf, 0, np.inf]),
    "interval and missing": ([0.2, -np.inf, -np.inf], [1.1, np.inf, 0]),
}
REPLICATES = 40

every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


def target(box="orthant", mean=MEAN, sigma=SIGMA, dtype=torch.float32):
    """The same row many times: the rows are the replicates that give standard errors."""
    mean, lower, upper = (torch.tensor(part, dtype=dtype).repeat(REPLICATES, 1) for part in (mean, *BOXES[box]))
    return Target(mean, torch.tensor(sigma, dtype=dtype), lower, upper)


@cache
def truth(box):
    lower, upper = BOXES[box]
    probability = multivariate_normal(MEAN, SIGMA, seed=0, abseps=1e-8).cdf(upper, lower_limit=lower)
    return *rejection_moments(MEAN, SIGMA, lower, upper), probability


def assert_mean(replicates, expected, expected_se=0.0):
    replicates = replicates.double().numpy()
    se = np.hypot(replicates.std(0, ddof=1) / np.sqrt(len(replicates)), expected_se)
    assert (np.abs(replicates.mean(0) - expected) < 4.5 * se).all()


def assert_follows(particles, box):
    moments, moments_se, probability = truth(box)
    mean, covariance = particles.mean_and_covariance()
    second = covariance + mean[:, :, None] * mean[:, None, :]
    assert_mean(torch.cat([mean, second.flatten(1)], 1), moments, moments_se)
    if particles.log_prob is not None:
        assert_mean(particles.log_prob.exp(), probability, 1e-6)


@pytest.mark.slow
@every_sampler
@pytest.mark.parametrize(("box", "dtype"), [("orthant", torch.float32), ("interval and missing", torch.float64)])
def test_draws_follow_the_target(sampler, box, dtype, generator, backend):
    goal = target(box, dtype=dtype)
    particles, diagnostics = sampler(goal, 1024, generator)
    assert (particles.values.shape, particles.values.dtype) == ((REPLICATES, 1024, 3), dtype)
    assert particles.log_weights.exp().sum(1).numpy() == pytest.approx(1, abs=1e-4)
    assert ((particles.values >= goal.lower[:, None] - 1e-3) & (particles.values <= goal.upper[:, None] + 1e-3)).all()
    assert all(figure.shape == (REPLICATES,) for figure in diagnostics.rows.values())
    assert_follows(particles, box)


@pytest.mark.slow
@every_sampler
def test_update_reaches_the_new_target(sampler, generator, backend):
    # One mean changes sign and one starts at zero, where the paper's rescaling does not exist.
    source = target(mean=[-0.55, -0.2, 0.0], sigma=0.8 * SIGMA + 0.2 * np.eye(3))
    particles, _ = sampler(source, 700, generator)
    for _ in range(1 if isinstance(sampler, SMC) else 2):  # A warm chain needs sweeps to forget its start.
        particles, _ = sampler.update(particles, source, target(), 1001, generator)
        source = target()
    assert particles.values.shape[1] == 1001
    assert_follows(particles, "orthant")


@every_sampler
def test_diagonal_covariance_has_a_closed_form(sampler, generator):
    particles, _ = sampler(target(sigma=np.diag([1.0, 4.0, 0.25])), 512, generator)
    scale, (lower, upper) = np.array([1, 2, 0.5]), BOXES["orthant"]
    low, high = (lower - MEAN) / scale, (upper - MEAN) / scale
    assert_mean(particles.mean_and_covariance()[0], truncnorm.mean(low, high, MEAN, scale))
    if particles.log_prob is not None:
        assert_mean(particles.log_prob.exp(), np.prod(norm.cdf(high) - norm.cdf(low)), 1e-7)


@pytest.mark.slow
@every_sampler
def test_only_the_given_generator_is_used(sampler):
    before = torch.get_rng_state()
    first, again, other = (sampler(target()[:2], 64, torch.Generator().manual_seed(seed))[0] for seed in (0, 0, 1))
    assert torch.equal(first.values, again.values)
    assert not torch.equal(first.values, other.values)
    assert torch.equal(before, torch.get_rng_state())


@every_sampler
def test_indefinite_covariance_is_refused(sampler, generator):
    with pytest.raises(ProbitError, match="not positive definite"):
        sampler(target(sigma=SIGMA - 0.6 * np.eye(3)), 64, generator)


def test_rejection_bounds_its_work(generator):
    with pytest.raises(ProbitError, match="max_proposals"):
        Rejection(max_proposals=50)(target(mean=[-9.0, 0, 0]), 64, generator)
