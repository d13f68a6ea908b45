"""Options that are seldom used together, each beside another way to the same answer."""

import numpy as np
import pandas as pd
import pytest
import torch
from factor_models import Items
from scipy.stats import t as student

import torchprobit
from torchprobit import BoundaryWarning, SeparationWarning
from torchprobit.model import Pattern
from torchprobit.samplers import GHK
from torchprobit.testing import ExactBoxes
from torchprobit.training import Accelerated


def test_the_prior_of_factors_is_the_same_for_any_sampler():
    items = Items(n=200, p=4, q=1)
    by_factors, by_ghk = (
        torchprobit.fit(items.formula, items.frame, **items.options, prior="weak", sampler=sampler)
        for sampler in ("factors", "ghk")
    )
    gaps = (by_ghk.params - by_factors.params) / by_factors.bse
    assert gaps.abs().max() < 4 * np.hypot(by_ghk.mc_error, by_factors.mc_error) + 0.002


@pytest.mark.parametrize("prior", [None, "weak"])
def test_the_outer_product_of_factors_is_the_same_for_any_sampler(prior):
    items = Items(n=400, p=6, q=2)
    by_factors, by_ghk = (
        torchprobit.fit(items.formula, items.frame, **items.options, se="outer_product", prior=prior, sampler=sampler)
        for sampler in ("factors", "ghk")
    )
    np.testing.assert_allclose(by_factors.bse[:12], by_ghk.bse[:12], rtol=4 * np.hypot(0.01, 0.01))


def test_separation_under_a_student_t(households):
    frame = households.assign(y=households["y1"].mask(households["region"] == "west", 1))
    with pytest.warns(SeparationWarning):
        fit = torchprobit.fit("y ~ region", frame, latent="student", dof=4)
    share = frame.loc[frame["region"] == "east", "y"].mean()
    assert fit.diverging == ["y: region[T.west]"]
    assert fit.params["y: Intercept"] == pytest.approx(student.ppf(share, 4), abs=0.04 * fit.bse["y: Intercept"])


@pytest.mark.slow
def test_singular_residuals_beside_random_effects():
    rng, g = np.random.default_rng(0), np.arange(300) // 3
    latent = rng.normal(size=100)[g] + rng.normal(size=300)
    frame = pd.DataFrame({"g": g, "a": latent > 0, "b": latent > 0.8})
    with pytest.warns(BoundaryWarning, match="a and b"):
        fit = torchprobit.fit("a ~ (1 | g); b ~ (1 | g)", frame)
    assert fit.bse.index[fit.bse.isna()].tolist() == ["sigma[a, b]"]


@pytest.mark.slow
def test_a_pattern_that_ends_singular_says_so(households):
    class Neighbours(Pattern):
        def names(self, outcomes):
            return ["first", "second"]

        def matrix(self, values, n_outcomes):
            above = values.diag(1)
            return torch.eye(3, dtype=values.dtype) + above + above.T

    with pytest.warns(BoundaryWarning):
        fit = torchprobit.fit("y1 + again + y2 ~ 1", households.assign(again=households["y1"]), covariance=Neighbours())
    assert fit.params["first"] > 0.99
    assert np.isnan(fit.bse["first"])


def test_ghk_is_unbiased_when_it_resamples(backend, generator):
    boxes = ExactBoxes.markov([-1.5] * 40, -0.6, 0, np.inf)
    particles, _ = GHK(tilt=False, resample_from=2)(boxes.repeated(200), 256, generator)
    ratios = (particles.log_prob - boxes.log_prob).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(200)


def test_a_choice_with_a_fixed_coefficient_of_one_alternative(households):
    model = {"formula": "region ~ 0 | x", "frame": households, "response": "multinomial", "covariance": "independent"}
    free = torchprobit.fit(**model)
    name = free.params.index[-1]
    held = torchprobit.fit(**model, fixed={name: free.params[name]})
    assert held.llf == pytest.approx(free.llf, abs=1e-6)
    assert name not in held.params


def test_a_fit_that_ran_out_of_iterations_spoils_a_test(households):
    frame = households.assign(again=households["y1"].mask(households["income"] > 3, households["y2"]))
    with pytest.warns(torchprobit.NotConvergedWarning):
        short = torchprobit.fit("y1 + again ~ 1", frame, method=Accelerated(max_iterations=1), start="independent")
    with pytest.warns(torchprobit.NotConvergedWarning, match="this test may be off"):
        torchprobit.fit("y1 + again ~ x", frame).lr_test(short)
