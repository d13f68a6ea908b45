"""The ranks of a comparison, on simulated errors whose sizes are known."""

import math

import numpy as np
import pytest

from torchprobit.reporting.ranking import ALPHA, POWER, Efficiency, ranked

TRIALS, N_ERRORS = 400, 5


def figure(rng, runs, scale=1.0):
    """The errors are correlated, and the true figure is the square of the scale."""
    errors = scale * (0.6 * rng.normal(size=(runs, 1)) + 0.8 * rng.normal(size=(runs, N_ERRORS)))
    return Efficiency.of((errors**2).mean(1), rng.gamma(100, 0.01, runs), N_ERRORS)


def noise(share):
    return 3 * math.sqrt(share * (1 - share) / TRIALS)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [2, 3, 10])
def test_variants_that_are_alike_are_tied(runs):
    rng = np.random.default_rng(0)
    told_apart = [max(rank for rank, _ in ranked([figure(rng, runs) for _ in range(4)])) > 1 for _ in range(TRIALS)]
    assert np.mean(told_apart) < ALPHA + noise(ALPHA)


@pytest.mark.parametrize("runs", [3, 20])
def test_the_interval_covers(runs):
    rng = np.random.default_rng(1)
    lower, upper = np.array([figure(rng, runs).interval() for _ in range(TRIALS)]).T
    assert np.mean((lower < 1) & (upper > 1)) > 1 - ALPHA - noise(ALPHA)


def test_the_seeds_that_are_advised_settle_it():
    rng = np.random.default_rng(2)
    spread = figure(rng, 10_000).spread
    (_, (rank, seeds)) = ranked([Efficiency(1, spread, 3), Efficiency(1.5, spread, 3)])
    assert rank == 1
    settled = [ranked([figure(rng, seeds), figure(rng, seeds, math.sqrt(1.5))])[1][0] == 2 for _ in range(TRIALS)]
    assert np.mean(settled) == pytest.approx(POWER, abs=noise(POWER))
