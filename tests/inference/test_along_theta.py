"""The integrators that differentiate along theta, against differences of exact log-likelihoods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from exact import gradient, hessian
from models import Toeplitz

from torchprobit.assembly import assemble, covariance_of
from torchprobit.data.problem import build_problem
from torchprobit.inference.choosing import integrator_for
from torchprobit.inference.e_step import Wanted
from torchprobit.inference.evaluation import evaluate
from torchprobit.inference.exact import exact_log_prob
from torchprobit.inference.factors.integrator import OverFactors
from torchprobit.inference.integrators import MonteCarlo, Quadrature
from torchprobit.inference.pathwise import Pathwise
from torchprobit.inference.structured import OneFactor, Recursion
from torchprobit.model.covariances import Factor
from torchprobit.samplers import GHK, Factors
from torchprobit.training import Accelerated


def begun(covariance, layout="long", n=30, p=5, **options):
    rng, covariance = np.random.default_rng(0), covariance_of(covariance)
    y, x = rng.integers(3 if layout == "ordinal" else 2, size=(n, p)).astype(float), rng.normal(size=(n, p))
    y[:, 1:][rng.random((n, p - 1)) < 0.15] = np.nan
    if layout == "wide":
        problem = build_problem("y* ~ x", pd.DataFrame(y).add_prefix("y").assign(x=x[:, 0]), covariance=covariance)
    else:
        times = rng.gamma(2, size=(n, p)).cumsum(1) if layout == "own" else np.tile(np.arange(p) ** 1.5, n)
        frame = pd.DataFrame({"id": np.arange(n).repeat(p), "t": times.ravel(), "x": x.ravel(), "y": y.ravel()})
        roles = {
            "id": "id",
            "occasion": "t",
            "weights": "w",
            "response": "ordinal" if layout == "ordinal" else "binary",
        }
        problem = build_problem("y ~ x", frame.eval("w = 1 + id % 3"), **roles, covariance=covariance)
    return assemble(problem, covariance=covariance, **options).begin(problem.observations)


def by_differences(state, rho):
    model = state.model
    centre = np.append(state.point.locations() + 0.1, rho)

    def loglik(point):
        target = model.observations.target(model.space.unpack(torch.tensor(point)))
        return float(model.observations.weights @ exact_log_prob(target))

    return model.space.unpack(torch.tensor(centre)), gradient(loglik, centre, 1e-4), -hessian(loglik, centre, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["long", "ordinal", "wide"])
@pytest.mark.parametrize(
    ("covariance", "rho"),
    [("ar1", -0.5), ("ar1", 0.0), ("ar1", 0.7), ("exchangeable", -0.1), ("exchangeable", 0.0), ("exchangeable", 0.6)],
)
def test_exact_scores_and_information(covariance, rho, layout):
    state = begun(covariance, layout, n=12 if layout == "wide" else 30, prior="weak")
    point, score, information = by_differences(state, rho)
    found = evaluate(replace(state.model, prior=None), point, state.integrator())
    assert state.integrator is (Recursion if covariance == "ar1" else OneFactor)
    assert found.score.numpy() == pytest.approx(score, rel=1e-4, abs=2e-3)
    assert found.observed.matrix.numpy() == pytest.approx(information, rel=1e-3, abs=0.1)


@pytest.mark.parametrize("layout", ["own", "ordinal"])
def test_derivatives_through_the_draws_agree_with_the_recursion(layout, generator):
    model = (state := begun("car1", layout)).model
    point = model.space.unpack(torch.cat([state.point.locations() + 0.1, torch.tensor([0.4])]))
    exact = evaluate(model, point, Recursion())
    runs = [evaluate(model, point, Pathwise(GHK(), 256, generator), Wanted(information=256)) for _ in range(12)]
    found, (expected,) = (
        torch.stack([torch.cat([run.score, run.observed.matrix.flatten()]) for run in own]) for own in (runs, [exact])
    )
    assert ((found.mean(0) - expected).abs() < 5 * found.std(0) / 12**0.5 + 1e-3 * expected.abs().clamp(min=1)).all()


def test_the_priors_derivatives_are_those_of_its_value():
    space = begun("car1", prior="weak").model.space

    def value(theta):
        return float(space.log_determinant(space.at(torch.tensor(theta))))

    score, information = space.log_determinant_derivatives(space.at(torch.tensor([0.6]).double()))
    assert score.numpy() == pytest.approx(gradient(value, np.array([0.6]), 1e-4), rel=1e-5)
    assert information.numpy() == pytest.approx(-hessian(value, np.array([0.6]), 1e-4), rel=1e-4)


class Named(GHK):
    """It changes nothing of how GHK draws."""

    def __init__(self):
        super().__init__(resample_from=50)


class Counting(GHK):
    def forward(self, target, n_particles, generator):
        return super().forward(target, n_particles, generator)


class OneLag(Toeplitz):
    def names(self, outcomes):
        return ["z"]

    def matrix(self, values, n_outcomes):
        return super().matrix(torch.nn.functional.pad(values, (0, n_outcomes - 2)), n_outcomes)


@pytest.mark.parametrize(
    ("covariance", "p", "options", "expected"),
    [
        ("unstructured", 3, {"sampler": Named()}, Quadrature),
        ("unstructured", 3, {"sampler": Counting()}, MonteCarlo),
        ("ar1", 5, {"sampler": Named(), "method": type("Mine", (Accelerated,), {})()}, Recursion),
        ("ar1", 5, {"method": Accelerated(quadrature=False)}, MonteCarlo),
        (OneLag(), 80, {}, Pathwise),
        (Factor(factors=1), 5, {"method": type("Mine", (Accelerated,), {})()}, OverFactors),
        (Factor(factors=1), 5, {"sampler": type("Mine", (Factors,), {})()}, OverFactors),
    ],
)
def test_a_part_gets_the_integrator_that_it_can_use_whatever_its_class(covariance, p, options, expected):
    assert begun(covariance, p=p, **options).integrator is expected


def test_a_subclass_that_draws_in_its_own_way_must_say_that_threads_are_safe():
    assert (Named().thread_safe, Counting().thread_safe) == (True, False)
    state = begun("ar1")
    assert integrator_for(state.model, state.point, Counting()) is MonteCarlo
