import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from exact import orthant_log_probs

import torchprobit
from torchprobit.data import six_cities
from torchprobit.data.problem import build_problem
from torchprobit.invariance import Correlation
from torchprobit.model import Parameters
from torchprobit.mstep import Complete
from torchprobit.samplers import GHK
from torchprobit.training import Accelerated, Callback, MonteCarloEM, Trainer
from torchprobit.training.final_evaluation import FinalEvaluator
from torchprobit.training.stopping import only_noise_remains

INVARIANCES = {"correlation": 3, "first_variance": 1, "projected": 1, "invariant_q": 1}
LONG = {"id": "id", "occasion": "t"}
#: Several standard errors from the panel's maximum, so that only a working M step can arrive.
FAR = Parameters(torch.zeros(2), torch.eye(3))
SIX_CITIES = {"formula": "wheeze ~ age * smoke", "frame": six_cities(), "id": "child", "occasion": "age"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
@pytest.mark.parametrize(
    ("sampler", "mstep", "invariance"),
    list(itertools.product(("smc", "gibbs", "rejection", "ghk"), ("complete", "conditional"), INVARIANCES)),
)
def test_every_combination_reaches_the_maximum(panel, panel_maximum, sampler, mstep, invariance):
    estimates, se, _ = panel_maximum(INVARIANCES[invariance])
    method = MonteCarloEM(particles=192, min_iterations=70, max_iterations=70, reduction_iterations=40)
    parts = {"method": method, "sampler": sampler, "mstep": mstep, "invariance": invariance}
    result = torchprobit.fit(panel.formula, panel.frame, **LONG, **parts, start=FAR)
    # The mean of T iterates has a Monte Carlo error of sqrt(r / (T M)) standard errors. Here r, the ratio of missing to
    # observed information, is about 15, and M is the effective particles: a quarter of them for a Markov chain.
    mc_se = np.sqrt(15 / (40 * 192 / 4))
    assert (np.abs(result.params - estimates) / se).max() < 4 * mc_se


@pytest.mark.parametrize("invariance", INVARIANCES)
def test_accelerated_is_as_precise_as_it_says(panel, panel_maximum, invariance):
    estimates, se, loglik = panel_maximum(INVARIANCES[invariance])
    method = Accelerated(quadrature=False)
    result = torchprobit.fit(panel.formula, panel.frame, **LONG, invariance=invariance, method=method)
    assert result.converged
    assert 0 < result.mc_error <= 0.01
    assert (np.abs(result.params - estimates) / se).max() < 4 * 0.01
    assert result.bse.to_numpy() == pytest.approx(se, rel=0.03)
    assert abs(result.llf - loglik) < 4 * result.llf_mc_se + 1e-3


@pytest.mark.parametrize(("method", "within"), [("accelerated", 0.001), ("smc_em", 0.012)])
def test_six_cities_reaches_the_published_maximum(method, within):
    """Craig (2008) found -794.738, and a standard error of 0.062 for the intercept."""
    result = torchprobit.fit(**SIX_CITIES, method=method, start="independent")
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
        Accelerated(max_iterations=1),
        Accelerated(max_iterations=1, quadrature=False),
        MonteCarloEM(particles=200, max_iterations=3, reduction_iterations=0),
    ],
)
def test_a_fit_cut_short_says_so_and_names_the_setting(panel, method):
    with pytest.warns(torchprobit.NotConvergedWarning, match="Raise max_iterations"):
        assert not torchprobit.fit(panel.formula, panel.frame, **LONG, method=method, start=FAR).converged


def test_a_fit_a_little_short_of_its_precision_has_converged_and_says_how_far_it_got(panel, panel_maximum):
    estimates, se, _ = panel_maximum(3)
    method = Accelerated(precision=1e-4, max_particles=64, quadrature=False)
    result = torchprobit.fit(panel.formula, panel.frame, **LONG, method=method)
    assert (result.converged, result.se_kind, result.warnings) == (True, "observed", [])
    assert f"precision reached is {result.mc_error:.3f}" in result.summary()
    assert "Raise max_particles" in result.summary()
    assert (np.abs(result.params - estimates) / se).max() < 4 * result.mc_error < 0.4


@pytest.mark.parametrize("invariance", INVARIANCES)
def test_three_outcomes_are_exact_and_the_same_for_any_seed(panel, panel_maximum, invariance):
    estimates, se, loglik = panel_maximum(INVARIANCES[invariance])
    one, other = (torchprobit.fit(panel.formula, panel.frame, **LONG, invariance=invariance, seed=s) for s in (0, 1))
    assert one.params.equals(other.params)
    assert one.bse.equals(other.bse)
    assert (one.converged, one.mc_error, one.llf_mc_se, one.llf) == (True, 0, 0, pytest.approx(loglik, abs=1e-4))
    assert (np.abs(one.params - estimates) / se).max() < 1e-3
    assert one.bse.to_numpy() == pytest.approx(se, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
@pytest.mark.parametrize(
    "method", [Accelerated(quadrature=False), MonteCarloEM(particles=100, max_iterations=3, reduction_iterations=2)]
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


def noisy_em(rate, distance, generator):
    """Iterates that close on 0 at this rate, with steps whose noise is 1 in eight different units."""
    point = torch.full((8,), float(distance))
    while True:
        point = rate * point + torch.randn(8, generator=generator)
        yield point * 10.0 ** torch.arange(-4, 4)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.5, 0.8, 0.9, 0.95])
def test_the_search_stops_soon_after_the_drift_sinks_into_the_noise_and_not_before(rate, generator):
    spread = (1 - rate**2) ** -0.5
    arrival = np.log(1000 / spread) / -np.log(rate)
    for _ in range(20):
        path = list(itertools.islice(noisy_em(rate, 1000, generator), 400))
        stop = next(n for n in range(1, 400) if only_noise_remains(path[:n]))
        assert (path[stop - 1] / path[0]).mean() * 1000 * rate < 4 * spread / 8**0.5
        assert stop < arrival + 60


def test_one_coordinate_that_still_drifts_prevents_the_stop(generator):
    noise = torch.randn(30, 40, generator=generator)
    assert only_noise_remains(list(noise))
    assert not only_noise_remains(list(noise + torch.arange(30)[:, None] * torch.eye(40)[0] * 2))


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y* ~ x", "y* ~ x + rare"])
def test_a_fit_that_may_end_without_a_final_evaluation_is_as_precise_as_it_says(formula, monkeypatch):
    """A short step moves the rows of a rare level far enough to change its standard error, so that may need one."""
    rng, n, calls, evaluate = np.random.default_rng(0), 3000, [], FinalEvaluator.evaluate
    x, rare = rng.normal(size=n), rng.random(n) < 0.01
    latent = x[:, None] / 2 + rare[:, None] / 2 + rng.normal(size=(n, 1)) + rng.normal(size=(n, 3)) - [0, 1, 2]
    frame = pd.DataFrame(latent > 0).add_prefix("y").assign(x=x, rare=rare)
    exact = torchprobit.fit(formula, frame)
    monkeypatch.setattr(FinalEvaluator, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    for seed in range(6):
        found = torchprobit.fit(formula, frame, method=Accelerated(quadrature=False), seed=seed)
        assert (abs(found.params - exact.params) / exact.bse).max() < 4 * found.mc_error <= 0.04
        assert found.bse.to_numpy() == pytest.approx(exact.bse.to_numpy(), rel=0.01)
        assert abs(found.llf - exact.llf) < 4 * found.llf_mc_se
    assert len(calls) < 6 or "rare" in formula
