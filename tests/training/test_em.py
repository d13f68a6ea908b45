"""Newton's acceleration, SAEM, a method of one's own, and EM for the models that have no closed M step."""

import numpy as np
import pandas as pd
import pytest
import torch
from training.test_times import LONG, Visits, own_times

import torchprobit
from torchprobit.data import simulated
from torchprobit.model import Covariance, Dense, Parameters, Particles
from torchprobit.model.particles import RowMoments
from torchprobit.training import EM, SAEM, Accelerated, Method, MonteCarloEM
from torchprobit.training.stopping import only_noise_remains

FAR = Parameters(torch.zeros(2), torch.eye(3))
METHODS = {
    "smc_em": MonteCarloEM(particles=256, reduction_iterations=25),
    "louis": MonteCarloEM(particles=512, acceleration="louis"),
    "saem": SAEM(particles=128, reduction_iterations=60),
}
#: Each of those methods averages some 5,000 particles, of which a quarter are effective, and the missing information
#: is about 15 times the observed in a plain M step. Scores that integrate one coordinate out have a third of the noise.
MC_SE = np.sqrt(15 / (5000 / 4))


class Plain(EM):
    max_iterations = 60

    def advance(self, components, state):
        state.parameters = self.m_step(components, state, self.e_step(components, state, 512))


class Nearness(Covariance):
    data_columns = ("east",)

    def names(self, outcomes):
        return ["range"]

    def initial_theta(self, batch):
        return [0.5]

    def theta_bounds(self, n_outcomes):
        return [0.01], [100]

    def structure(self, theta, batch):
        return Dense((-(batch.columns - batch.columns.mT).abs() / theta).exp())


def distance(result, exact):
    return ((result.params - exact.params) / exact.bse).abs().max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["louis", "saem"])
def test_they_reach_the_maximum_from_afar(panel, panel_maximum, name):
    estimates, se, _ = panel_maximum(3)
    result = torchprobit.fit(panel.formula, panel.frame, id="id", occasion="t", method=METHODS[name], start=FAR)
    assert (np.abs(result.params - estimates) / se).max() < 4 * MC_SE
    assert name != "louis" or len(result.history) < 25


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_the_prior_gives_a_finite_estimate_under_separation(method):
    rng = np.random.default_rng(0)
    x, z, shared = rng.normal(size=(3, 120))
    frame = pd.DataFrame({"x": x, "wet": z > 0.8, "b": x / 2 + shared > 0})
    frame["a"] = (shared + rng.normal(size=120) > 0) | frame.wet
    exact = torchprobit.fit("a + b ~ x + wet", frame, prior="weak")
    result = torchprobit.fit("a + b ~ x + wet", frame, prior="weak", method=method, start="independent")
    assert distance(result, exact) < 4 * MC_SE / 3
    assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS.values(), Accelerated(precision=0.03)], ids=[*METHODS, "accelerated"])
def test_each_id_may_have_its_own_times(method):
    frame = Visits(own_times(150), 0.98, n=150, missing=0.2).frame
    exact = torchprobit.fit("y ~ x", frame, **LONG)
    result = torchprobit.fit("y ~ x", frame, **LONG, method=method, sampler="smc", start="independent")
    assert distance(result, exact) < 4 * MC_SE / 3
    assert result.converged
    assert result.history[-1]["acceptance"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, {"response": "ordinal", "prior": "weak"}, {"latent": "student", "dof": 5}])
def test_a_covariance_may_look_at_data_in_groups_of_any_size(model):
    rng = np.random.default_rng(0)
    plot = np.arange(120).repeat(rng.integers(1, 3 if "dof" in model else 6, 120))  # A t has no kernel here.
    latent = rng.normal(size=120)[plot] + rng.normal(size=len(plot))
    frame = pd.DataFrame({"plot": plot, "east": rng.random(len(plot)), "x": rng.normal(size=len(plot))})
    frame["y"] = np.digitize(latent + frame.x, [-0.5, 1] if "response" in model else [0])
    exact = torchprobit.fit("y ~ x", frame, id="plot", covariance=Nearness(), **model)
    result = torchprobit.fit("y ~ x", frame, id="plot", covariance=Nearness(), **model, method=METHODS["saem"])
    assert distance(result, exact) < 4 * MC_SE / 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchprobit.NotConvergedWarning")
@pytest.mark.parametrize("response", ["binary", "ordinal"])
def test_a_method_of_ones_own_is_one_small_class(response, tmp_path):
    frame = simulated(200, 2).assign(y=lambda own: own.y + (own.y * (own.x2 > 0) if response == "ordinal" else 0))
    model = {"formula": "y ~ x1", "frame": frame, "id": "id", "occasion": "t", "response": response}
    exact, result = (
        torchprobit.fit(**model),
        torchprobit.fit(**model, method=Plain(), sampler="ghk", checkpoint=tmp_path / "file"),
    )
    assert distance(result, exact) < 4 * np.sqrt(15 / (512 / 2) / 4)
    assert result.bse.to_numpy() == pytest.approx(exact.bse.to_numpy(), rel=0.1)


def test_a_method_that_is_no_em_is_refused_what_it_has_not_promised():
    class Idle(Method):
        max_iterations = 1
        begin = advance = conclude = None

    frame = Visits(own_times(50), 0.98, n=50).frame
    with pytest.raises(torchprobit.ProbitError, match="subclass of EM"):
        torchprobit.fit("y ~ x", frame, **LONG, method=Idle())
    with pytest.raises(torchprobit.ProbitError, match="takes_prior"):
        torchprobit.fit("y ~ x", frame, **LONG, method=Idle(), prior="weak")


def test_averaged_moments_are_those_of_the_pooled_particles(generator):
    values, weights = torch.randn(5, 40, 3, generator=generator).double(), torch.arange(1.0, 6).double()
    squared_radii = torch.rand(5, 40, generator=generator).double()

    def moments(part):
        own = Particles(values[:, part], squared_radii[:, part].log().log_softmax(1))
        return RowMoments(*own.mean_and_covariance(), squared_radii[:, part].mean(1)).summed(weights, None)

    mixed, pooled = moments(slice(30)).toward(moments(slice(30, 40)), 1 / 4, weights), moments(slice(40))
    assert all(torch.allclose(getattr(mixed, name), getattr(pooled, name)) for name in ("mean", "scatter", "mass"))


def test_a_search_that_stops_too_soon_goes_on(monkeypatch):
    """Each estimate may be within a tenth of its error while the log-likelihood is still well short."""
    monkeypatch.setattr("torchprobit.training.monte_carlo_em.only_noise_remains", lambda iterates: True)
    monkeypatch.setattr("torchprobit.training.verdict.CLOSE_ENOUGH", 100)
    model = {"formula": "y ~ x1", "frame": simulated(300, 3), "id": "id", "occasion": "t"}
    method = MonteCarloEM(particles=256, min_iterations=1, reduction_iterations=5)
    result = torchprobit.fit(**model, method=method, sampler="ghk", start="independent")
    assert torchprobit.fit(**model).llf - result.llf < 0.05


def test_the_search_ends_though_recycled_particles_remember_their_noise(generator):
    """The rates are those of the paper's simulated data."""
    point, noise, path = torch.zeros(35), torch.zeros(35), []
    while len(path) < 250 and not only_noise_remains(path):
        noise = 0.6 * noise + torch.randn(35, generator=generator)
        path.append(point := 0.95 * point + noise)
    assert len(path) < 250
