import itertools

import numpy as np
import pytest
import torch
from exact import orthant_log_probs

import torchprobit
from torchprobit.data import six_cities
from torchprobit.data.problem import build_problem
from torchprobit.invariance import Correlation
from torchprobit.mstep import Complete
from torchprobit.samplers import GHK
from torchprobit.training import Accelerated, Callback, MonteCarloEM, Trainer
from torchprobit.training.stopping import only_noise_remains

INVARIANCES = {"correlation": 3, "first_variance": 1, "projected": 1, "invariant_q": 1}
LONG = {"id": "id", "occasion": "t"}
SIX_CITIES = {"formula": "wheeze ~ age * smoke", "frame": six_cities(), "id": "child", "occasion": "age"}


@pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
@pytest.mark.parametrize(
    ("sampler", "mstep", "invariance"),
    list(itertools.product(("smc", "gibbs", "rejection", "ghk"), ("complete", "conditional"), INVARIANCES)),
)
def test_every_combination_reaches_the_maximum(panel, panel_maximum, sampler, mstep, invariance):
    estimates, se, _ = panel_maximum(INVARIANCES[invariance])
    method = MonteCarloEM(particles=192, min_iterations=70, max_iterations=70, reduction_iterations=40)
    result = torchprobit.fit(
        panel.formula, panel.frame, **LONG, method=method, sampler=sampler, mstep=mstep, invariance=invariance
    )
    # The mean of T iterates has a Monte Carlo error of sqrt(r / (T M)) standard errors. Here r, the ratio of missing to
    # observed information, is about 15, and M is the effective particles: a quarter of them for a Markov chain.
    mc_se = np.sqrt(15 / (40 * 192 / 4))
    assert (np.abs(result.params - estimates) / se).max() < 4 * mc_se


@pytest.mark.parametrize("invariance", INVARIANCES)
def test_accelerated_is_as_precise_as_it_says(panel, panel_maximum, invariance):
    estimates, se, loglik = panel_maximum(INVARIANCES[invariance])
    result = torchprobit.fit(panel.formula, panel.frame, **LONG, invariance=invariance)
    assert result.converged
    assert result.mc_error <= 0.01
    assert (np.abs(result.params - estimates) / se).max() < 4 * 0.01
    assert result.bse.to_numpy() == pytest.approx(se, rel=0.03)
    assert abs(result.llf - loglik) < 4 * result.llf_mc_se + 1e-3


@pytest.mark.parametrize(("method", "within"), [("accelerated", 0.001), ("smc_em", 0.012)])
def test_six_cities_reaches_the_published_maximum(method, within):
    """Craig (2008) found -794.738, and a standard error of 0.062 for the intercept."""
    result = torchprobit.fit(**SIX_CITIES, method=method)
    kinds = build_problem(**SIX_CITIES).observations.merge_identical_rows()
    means = kinds.design.covariates.numpy() @ result.params.to_numpy()[:4]
    exact = kinds.weights.numpy() @ orthant_log_probs(means, result.sigma.to_numpy(), (kinds.lower == 0).numpy())
    assert result.converged
    assert exact == pytest.approx(-794.738, abs=within)
    assert result.llf == pytest.approx(exact, abs=4 * result.llf_mc_se + 1e-3)
    assert result.bse["Intercept"] == pytest.approx(0.062, abs=0.002)


def test_six_cities_with_one_fixed_variance_is_a_ridge():
    with pytest.warns(torchprobit.RidgeWarning, match="sigma"):
        assert not torchprobit.fit(**SIX_CITIES, invariance="first_variance").converged


@pytest.mark.parametrize(
    "method",
    [
        Accelerated(precision=1e-4, max_particles=64),
        MonteCarloEM(particles=200, max_iterations=3, reduction_iterations=0),
    ],
)
def test_a_fit_cut_short_says_so(panel, method):
    with pytest.warns(torchprobit.NotConvergedWarning):
        assert not torchprobit.fit(panel.formula, panel.frame, **LONG, method=method).converged


@pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
@pytest.mark.parametrize(
    "method", [Accelerated(), MonteCarloEM(particles=100, max_iterations=3, reduction_iterations=2)]
)
def test_the_seed_alone_decides_the_result(panel, method):
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (
        torchprobit.fit(panel.formula, panel.frame, **LONG, method=method, seed=seed) for seed in (0, 0, 1)
    )
    assert (first.params.equals(again.params), first.llf) == (True, again.llf)
    assert not first.params.equals(other.params)
    assert torch.equal(torch_state, torch.get_rng_state())
    assert (numpy_state == np.random.get_state()[1]).all()


def test_stepping_by_hand_follows_the_schedule(panel):
    class Particles(Callback):
        def on_iteration(self, trainer, state):
            seen.append(state.metrics["particles"])

    seen = []
    observations = build_problem(panel.formula, panel.frame, **LONG).observations
    method = MonteCarloEM(
        particles=80,
        first_particles=20,
        max_iterations=4,
        reduction_iterations=2,
        reduction_particles=160,
        reduction="step",
    )
    trainer = Trainer(
        sampler=GHK(),
        mstep=Complete(),
        invariance=Correlation(),
        method=method,
        start="independent",
        callbacks=[Particles()],
    )
    state = trainer.begin(observations)
    while not state.finished:
        trainer.step(state)
    assert seen == [20, 40, 60, 80, 160, 160]
    assert torch.equal(trainer.conclude(state).parameters.beta, trainer(observations).parameters.beta)


def test_stopping_tells_noise_from_drift(generator):
    noise = torch.randn(30, 8, generator=generator)
    assert only_noise_remains(list(noise))
    assert not only_noise_remains(list(noise + torch.arange(30)[:, None] * torch.eye(8)[0] * 2))
