"""Public methods that a fit does not call, and a method that is written from scratch."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchprobit
from torchprobit import ProbitError
from torchprobit.assembly import assemble
from torchprobit.data import six_cities
from torchprobit.data.problem import build_problem
from torchprobit.model import Observations, Parameters, Particles, SharedCovariates
from torchprobit.samplers import SMC
from torchprobit.samplers.smc import Kernel
from torchprobit.training import Accelerated

COVARIANCE = """
import torch
from torchprobit.model import Covariance, Dense

class Decay(Covariance):
    data_columns = ("age",)

    def __init__(self, start):
        self.start = start

    def names(self, outcomes):
        return ["range"]

    def initial_theta(self, batch):
        return self.start.tolist()

    def theta_bounds(self, n_outcomes):
        return [0.01], [100.0]

    def structure(self, theta, batch):
        return Dense((-(batch.columns - batch.columns.mT).abs() / theta).exp())
"""


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_a_trusted_fit_imports_its_covariance_and_keeps_its_arrays(array, tmp_path, monkeypatch):
    module = f"decay_{array.__name__}"
    (tmp_path / f"{module}.py").write_text(COVARIANCE)
    monkeypatch.syspath_prepend(tmp_path)
    covariance = __import__(module).Decay(array([2.0]))
    fit = torchprobit.fit("wheeze ~ smoke", six_cities().query("age < 1"), id="child", covariance=covariance)
    fit.save(path := tmp_path / "fit.json")
    del sys.modules[module]
    np.testing.assert_allclose(torchprobit.load(path, trusted=True).predict(), fit.predict())
    assert module in sys.modules
    path.write_text(path.read_text().replace(module, "no_such_module"))
    with pytest.raises(ProbitError, match="no_such_module, which cannot be imported"):
        torchprobit.load(path, trusted=True)


def test_the_squared_radius_of_a_student_t():
    observations = Observations.binary(SharedCovariates(torch.ones(1, 1), 2), torch.ones(1, 2))
    particles = Particles(torch.tensor([[[1.0, 2.0]]]), torch.zeros(1, 1), None)
    found = replace(observations, dof=4.0).squared_radius(
        Parameters(torch.zeros(2).double(), torch.eye(2).double()), particles
    )
    assert found.item() == pytest.approx((4 + 2) / (4 + 5))


def test_a_kernel_of_the_wrong_shape_is_named(households):
    class Flat(Kernel):
        def move(self, population, density, generator):
            return population.values[..., 0]

    with pytest.raises(ProbitError, match=r"Flat\.move must return particles"):
        torchprobit.fit("y1 + y2 ~ x", households, method="smc_em", sampler=SMC(kernel=Flat()))


def test_a_method_may_give_its_covariance_in_the_users_coordinates_alone(households):
    class Plain(Accelerated):
        def conclude(self, components, state):
            return replace(super().conclude(components, state), working_covariance=None)

    fits = (
        torchprobit.fit("y1 + y2 ~ income", households, method=each, se="robust") for each in (Plain(), Accelerated())
    )
    np.testing.assert_allclose(*(fit.bse for fit in fits), rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y1 + y2 ~ x", {"covariance_by": "urban"}), ("y1 + y2 ~ x + (1 | region)", {})],
    ids=["levels", "effects"],
)
def test_a_space_moves_to_another_device(households, formula, options):
    problem = build_problem(formula, households, **options)
    trainer = assemble(problem, covariance="exchangeable")
    assert "Exchangeable" in repr(trainer)
    moved = trainer.begin(problem.observations, seed=0).space.to("meta")
    inner = moved.spaces if options else [moved.residual]
    assert {each.entries.device.type for each in (moved, *inner)} == {"meta"}
