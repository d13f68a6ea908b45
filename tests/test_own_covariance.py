"""A structure of sigma from outside the package, in one class."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from exact import gradient, hessian, orthant_log_probs, symmetric
from models import Spatial, Toeplitz
from scipy.optimize import minimize
from scipy.special import ndtr

import torchprobit
from torchprobit import ProbitError
from torchprobit.model import Covariance, Dense, LowRank, Markov
from torchprobit.model.covariances import Exchangeable
from torchprobit.training import Accelerated, Callback, MonteCarloEM

LONG = {"id": "id", "occasion": "t"}


def entries(point):
    return np.tanh(point[[2, 3, 2]])


@pytest.fixture(scope="module")
def maximum(panel):
    def loglik(point):
        return panel.loglik([*point[:2], *entries(point)], 3)

    point = minimize(lambda point: -loglik(point), np.zeros(4)).x
    return point, np.linalg.inv(-hessian(loglik, point))


@pytest.mark.slow
@pytest.mark.parametrize("method", [Accelerated(), Accelerated(quadrature=False), MonteCarloEM(particles=128)])
def test_it_is_fitted_by_every_method(panel, maximum, method):
    point, se = maximum[0], np.sqrt(maximum[1].diagonal())
    options = {"method": method, "sampler": "ghk", "start": "independent"}
    fit = torchprobit.fit(panel.formula, panel.frame, **LONG, covariance=Toeplitz(), **options)
    assert fit.converged
    assert (abs(fit.params - point) < (4 * fit.mc_error + 1e-3) * se).all()
    assert fit.mc_error < 0.02
    assert fit.bse.to_numpy() == pytest.approx(se, rel=4 * fit.mc_error + 1e-3)


def test_it_is_summarised_and_predicts_after_loading_without_its_class(panel, maximum, tmp_path):
    point, covariance = maximum
    torchprobit.fit(panel.formula, panel.frame, **LONG, covariance=Toeplitz()).save(tmp_path / "fit")
    fit = torchprobit.load(tmp_path / "fit")
    assert "z[lag 2]" in fit.summary()
    assert (fit.independence.kind, fit.independence.df) == ("likelihood_ratio", 2)
    assert fit.conf_int().upper.iloc[2] == pytest.approx(point[2] + 1.96 * covariance[2, 2] ** 0.5, abs=1e-3)
    assert fit.sigma_se.iloc[0, 1] == pytest.approx(covariance[2, 2] ** 0.5 / np.cosh(point[2]) ** 2, rel=1e-3)

    def chances(point, step=0):
        means = point[0] + point[1] * (panel.x + step)
        return np.exp(orthant_log_probs(means, symmetric(entries(point), 3, 3), np.ones((120, 3))))

    slope = gradient(lambda point: np.mean(chances(point, 1e-3) - chances(point, -1e-3)) / 2e-3, point)
    assert fit.probability("all").to_numpy() == pytest.approx(chances(point), abs=1e-4)
    assert fit.marginal_effects("all").se[0] == pytest.approx(np.sqrt(slope @ covariance @ slope), rel=1e-3)


def test_a_packaged_pattern_with_another_matrix_is_fitted_by_that(panel):
    class FirstTwo(Exchangeable):
        def matrix(self, values, n_outcomes):
            return torch.block_diag(super().matrix(values, 2), values.new_ones(1))

    fixed = {f"sigma[{time}, {max(panel.frame.t)}]": 0 for time in sorted(set(panel.frame.t))[:2]}
    own, same = (
        torchprobit.fit(panel.formula, panel.frame, **LONG, **each)
        for each in ({"covariance": FirstTwo()}, {"fixed": fixed})
    )
    assert [*own.params, *own.bse] == pytest.approx([*same.params, *same.bse], abs=1e-6)


def test_a_pattern_may_have_an_attribute_named_structure(panel, maximum):
    named = type("Named", (Toeplitz,), {"structure": "banded"})
    fit = torchprobit.fit(panel.formula, panel.frame, **LONG, covariance=named())
    assert fit.params.to_numpy() == pytest.approx(maximum[0], abs=1e-3)


class Interrupt(Callback):
    def on_iteration(self, trainer, state):
        if state.iteration == 2:
            trainer.callbacks[0]._save(trainer, state)
            raise KeyboardInterrupt


def test_it_resumes(panel, tmp_path):
    def fit(**options):
        method = Accelerated(quadrature=False)
        return torchprobit.fit(
            panel.formula, panel.frame, **LONG, method=method, **{"covariance": Toeplitz()} | options
        )

    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "saved", callbacks=[Interrupt()])
    with pytest.raises(ProbitError, match="covariance=Toeplitz, not AR1"):
        fit(checkpoint=tmp_path / "saved", covariance="ar1")
    assert fit(checkpoint=tmp_path / "saved", callbacks=[Interrupt()]).params.equals(fit().params)


def test_the_command_takes_it(command, monkeypatch):
    monkeypatch.setattr(torchprobit.model, "Own", Toeplitz, raising=False)
    command("covariance={_target_:torchprobit.model.Own}", "hydra.run.dir=run")
    assert torchprobit.load("run").params.index[-1] == "z[lag 3]"


class Plots:
    """Trees in plots of unequal sizes, with a likelihood by nested quadrature."""

    def __init__(self, largest):
        rng = np.random.default_rng(0)
        ids = np.arange(120).repeat(np.arange(120) % largest + 1)
        self.frame = pd.DataFrame(rng.uniform(0, 500, (len(ids), 2)), columns=["east", "north"])
        self.frame = self.frame.assign(plot=ids, x=rng.normal(size=len(ids)))
        noise = [
            rng.multivariate_normal(np.zeros(len(own)), self.sigma(own, 400)) for _, own in self.frame.groupby("plot")
        ]
        self.frame = self.frame.assign(y=(0.2 + 0.6 * self.frame.x + np.concatenate(noise) > 0) * 1).sample(
            frac=1, random_state=0
        )

    def sigma(self, own, reach):
        places = own[["east", "north"]].to_numpy()
        return 0.7 * np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / reach) + 0.3 * np.eye(len(own))

    def log_prob(self, point, own):
        means = point[0] + point[1] * own.x.to_numpy()
        return orthant_log_probs(means[None], self.sigma(own, point[2]), own.y.to_numpy()[None]).item()

    def fit(self, **options):
        return torchprobit.fit("y ~ x", self.frame, id="plot", **{"covariance": Spatial(share=0.7)} | options)


@pytest.mark.slow
@pytest.mark.parametrize("largest", [3, 4])
def test_a_covariance_that_looks_at_data_is_fitted_summarised_saved_and_predicts(largest, tmp_path):
    (plots := Plots(largest)).fit().save(tmp_path / "fit")
    fit, groups = torchprobit.load(tmp_path / "fit"), [own for _, own in plots.frame.groupby("plot")]
    point, se = fit.params.to_numpy(), fit.bse.to_numpy()

    def loglik(shift):
        return sum(plots.log_prob(point + shift * se, own) for own in groups)

    covariance = np.linalg.inv(-hessian(loglik, np.zeros(3), 0.02))
    assert (fit.converged, fit.mc_error == 0, fit.independence) == (True, largest == 3, None)
    assert abs(covariance @ gradient(loglik, np.zeros(3), 0.02)).max() < 4 * fit.mc_error + 1e-3
    assert np.sqrt(covariance.diagonal()) == pytest.approx(1, rel=0.03)
    assert abs(fit.llf - loglik(0)) < 4 * fit.llf_mc_se + 1e-3
    assert "range" in fit.summary()
    new = groups[largest - 1].assign(plot="new", east=lambda own: own.east / 2)
    zero, one = (np.exp(plots.log_prob(point, new.assign(y=[y, *new.y[1:]]))) for y in (0, 1))
    found, error = (part.y.iloc[0] for part in fit.predict(new, given="observed", return_error=True))
    assert abs(found - one / (zero + one)) < 4 * error + 1e-5
    assert fit.simulate(new).index.equals(new.index)


def test_a_covariance_that_looks_at_data_resumes(tmp_path):
    plots = Plots(4)
    with pytest.raises(KeyboardInterrupt):
        plots.fit(checkpoint=tmp_path / "saved", callbacks=[Interrupt()])
    assert plots.fit(checkpoint=tmp_path / "saved", callbacks=[Interrupt()]).params.equals(plots.fit().params)
    plots.frame["east"] *= 2
    with pytest.raises(ProbitError, match="other data"):
        plots.fit(checkpoint=tmp_path / "saved")


def test_without_its_class_a_fit_opens_and_says_what_prediction_needs(tmp_path, monkeypatch):
    (fit := Plots(3).fit()).save(path := tmp_path / "fit")
    document = json.loads(path.read_text())
    document["covariance"]["module"] = "elsewhere"
    (tmp_path / "moved").write_text(json.dumps(document))
    moved = torchprobit.load(tmp_path / "moved")
    assert moved.summary() == fit.summary()
    with pytest.raises(ProbitError, match="Import the module elsewhere"):
        moved.predict()
    monkeypatch.setattr(
        Spatial, "structure", lambda self, theta, batch, old=Spatial.structure: old(self, 2 * theta, batch)
    )
    with pytest.raises(ProbitError, match="no longer gives"):
        torchprobit.load(path).predict()


def made(structure, start=(0.5,), bounds=((0.01,), (0.95,)), **others):
    parts = {
        "data_columns": ("z",),
        "names": lambda self, outcomes: ["a"],
        "initial_theta": lambda self, batch: start,
        "theta_bounds": lambda self, n_outcomes: bounds,
        "structure": lambda self, theta, batch: structure(theta, batch),
    }
    return type("Own", (Covariance,), parts | others)()


def gaps(batch):
    return (batch.columns - batch.columns.mT).abs()


def in_series(theta, batch):
    return Markov(theta ** batch.columns[..., 0].diff().abs())


def slope(theta, batch):
    return LowRank(theta * batch.columns, 1.0)


@pytest.fixture(scope="module")
def visits():
    """Each id has some of six occasions, and a random slope on z."""
    rng, ids = np.random.default_rng(0), np.arange(120).repeat(6)
    frame = pd.DataFrame({"id": ids, "t": np.arange(720) % 6, "x": rng.normal(size=720)})
    frame["z"] = (frame.t + rng.uniform(0, 0.5, 720)) / 3
    frame["y"] = 0.5 * frame.x + rng.normal(size=120)[ids] * frame.z + rng.normal(size=720) > 0
    return frame[rng.random(720) < 0.7]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchprobit.DroppedRowsWarning")
@pytest.mark.parametrize("occasion", [None, "t", "z"])
def test_absent_occasions_are_no_members_of_a_series(visits, occasion):
    fit = torchprobit.fit("y ~ x", visits, id="id", occasion=occasion, covariance=made(in_series))
    same = torchprobit.fit("y ~ x", visits, id="id", occasion="z", covariance="car1")
    assert [*fit.params, *fit.bse, fit.llf] == pytest.approx([*same.params, *same.bse, same.llf], abs=1e-5)
    if occasion == "t":  # Its draws need the whole matrix, in which the absent ones must not repeat their neighbours.
        assert fit.latent_draws().notna().sum().sum() == len(visits)


def test_a_covariance_is_told_which_members_are_present(visits):
    def centred(theta, batch):
        present = batch.present[..., None]
        means = (batch.columns * present).sum(1, keepdim=True) / present.sum(1, keepdim=True)
        return LowRank(theta * (batch.columns - means), 1.0)

    rng, z = np.random.default_rng(1), visits.z - visits.groupby("id").z.transform("mean")
    frame = visits.assign(y=2 * rng.normal(size=120)[visits.id] * z + rng.normal(size=len(z)) > 0)
    inside = torchprobit.fit("y ~ x", frame, id="id", covariance=made(centred, bounds=None))
    outside = torchprobit.fit("y ~ x", frame.assign(z=z), id="id", covariance=made(slope, bounds=None))
    assert inside.params["a"] > 1
    assert [*inside.params, inside.llf] == pytest.approx([*outside.params, outside.llf], abs=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + z"])
def test_a_change_of_a_column_reaches_the_covariance(visits, formula):
    fit = torchprobit.fit(formula, visits, id="id", covariance=made(slope, bounds=None))

    def margin(z):
        means = fit.params["Intercept"] + fit.params["x"] * visits.x + fit.params.get("z", 0) * z
        return ndtr(means / np.hypot(1, fit.params["a"] * z)).mean()

    assert fit.margins(at={"z": 3}).estimate.item() == pytest.approx(margin(3))
    expected = (margin(visits.z + 1e-5) - margin(visits.z - 1e-5)) / 2e-5
    assert fit.marginal_effects(variables="z").estimate.item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("start", ["pairwise", "independent"])
def test_a_standard_deviation_gets_away_from_zero(visits, start):
    fit = partial(torchprobit.fit, "y ~ x", visits, id="id")
    found, expected = fit(covariance=made(slope, None, None), start=start), fit(covariance=made(slope, bounds=None))
    assert [*found.params, *found.bse] == pytest.approx([*expected.params, *expected.bse], abs=1e-5)


def test_a_standard_deviation_of_zero_is_a_boundary(visits):
    with pytest.warns(torchprobit.BoundaryWarning, match="has ceased to change with a"):
        fit = torchprobit.fit("y ~ x", visits.assign(y=visits.t % 2), id="id", covariance=made(slope, bounds=None))
    assert abs(fit.params["a"]) < 1e-3


def test_a_parameter_of_the_variances_is_not_tested_as_one_of_dependence(visits):
    unequal = made(lambda theta, batch: Dense((theta * batch.columns[..., 0]).exp().diag_embed()), None, None)
    assert torchprobit.fit("y ~ x", visits[visits.t < 3], id="id", covariance=unequal).independence is None


@pytest.mark.slow
def test_a_fit_keeps_its_covariance_as_it_was_with_any_arrays(tmp_path):
    (fit := (plots := Plots(3)).fit(covariance=(mine := Spatial(np.array([0.7]))))).save(tmp_path / "fit")
    mine.share = 0.1
    expected = plots.fit().predict(given="observed").to_numpy()
    for each in fit, torchprobit.load(tmp_path / "fit"):
        assert each.predict(given="observed").to_numpy() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (made(lambda theta, batch: theta ** gaps(batch)), "must return a Dense, LowRank or Markov, not a Tensor"),
        (made(lambda theta, batch: Dense((theta ** gaps(batch)).float())), "must give float64"),
        (made(lambda theta, batch: Dense(theta ** gaps(batch)[:, 0])), r"Dense takes .* the shape \[1, 6\]"),
        (made(lambda theta, batch: Markov(theta.expand(batch.size))), r"members \[1, 6\], and gave \[7\]"),
        (made(lambda theta, batch: LowRank(theta * batch.columns, batch.columns)), "LowRank takes uniquenesses"),
        (made(lambda theta, batch: Dense(theta.item() ** gaps(batch))), "slopes of Own by a are wrong"),
        (made(lambda theta, batch: LowRank(theta * batch.columns, 1 - theta.item())), "slopes of Own by a are wrong"),
        (
            made(lambda theta, batch: Dense((-(gaps(batch) / theta).square().sqrt()).exp())),
            "derivatives of Own are not finite",
        ),
        (
            made(lambda theta, batch: Dense((-gaps(batch) / theta).exp()), None, None),
            r"cannot start at theta = \[0.0\]",
        ),
        (made(slope, bounds=([1], [0])), "the least values, and then larger ones"),
        (made(slope, bounds=([0], [None])), "theta_bounds must give a number"),
        (made(slope, data_columns=("y",)), "y, which is an outcome"),
    ],
)
def test_a_mistake_in_a_covariance_is_named(visits, covariance, message):
    with pytest.raises(ProbitError, match=message):
        torchprobit.fit("y ~ x", visits, id="id", covariance=covariance)


def test_an_infinite_value_in_a_column_of_the_covariance_is_refused():
    plots = Plots(3)
    plots.frame["east"] = plots.frame.east.mask(plots.frame.x > 1, np.inf)
    with pytest.raises(ProbitError, match="'east'"):
        plots.fit()
