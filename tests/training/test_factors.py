"""covariance=factor, against quadrature."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from exact import one_factor_orthants
from factor_models import Items
from scipy import special
from scipy.optimize import minimize
from torch.autograd.functional import jacobian, jvp

import torchprobit
from torchprobit import ProbitError, ProbitWarning
from torchprobit.inference.factors import integrator, louis
from torchprobit.model import Target
from torchprobit.samplers import factors
from torchprobit.training import Accelerated, Callback, MonteCarloEM

CASES = {
    "one": {"q": 1},
    "two": {"missing": 0.1, "n": 360},
    "ordinal": {"categories": 4, "missing": 0.1, "n": 300, "p": 6},
    "shared": {"shared": True, "p": 6},
    "shared_ordinal": {"shared": True, "categories": 3, "q": 1, "p": 5},
}


def fitted(items, **options):
    return torchprobit.fit(items.formula, items.frame, **items.options | options)


@cache
def case(name):
    return (items := Items(**CASES[name])), fitted(items)


def point_of(fit):
    return torch.tensor(fit.params.to_numpy())


@cache
def exact_covariance(name):
    items, fit = case(name)
    return items.covariance(point_of(fit), lambda point: items.log_probs(point).sum())


def errors_of(fit):
    return np.concatenate([fit.bse[: len(fit.terms)], fit.sigma_se.to_numpy()[np.triu_indices(len(fit.sigma), 1)]])


def assert_at_the_maximum(items, fit, objective, covariance=None):
    point = point_of(fit)
    covariance = items.covariance(point, objective) if covariance is None else covariance
    step, errors = covariance @ jacobian(objective, point), items.errors(point, covariance)
    moves = torch.cat([step[: len(fit.terms)], jvp(items.correlations, point, step)[1]])
    assert fit.converged
    assert (moves.abs() / errors).max() < 4 * fit.mc_error
    return errors.numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_estimates_errors_and_likelihood_are_exact(name):
    items, fit = case(name)
    errors = assert_at_the_maximum(items, fit, lambda point: items.log_probs(point).sum(), exact_covariance(name))
    assert errors_of(fit) == pytest.approx(errors, rel=0.03)
    assert abs(fit.llf - items.log_probs(point_of(fit)).sum()) < 4 * fit.llf_mc_se + 1e-3
    assert fit.aic == pytest.approx(2 * (len(fit.params) - items.q * (items.q - 1) / 2) - 2 * fit.llf)
    assert fit.mc_error <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two", "ordinal", "shared"])
def test_heywood_cases_drawn_as_constraints_give_the_same_answers(name, backend, monkeypatch):
    items, _ = case(name)
    lengths = np.sort((1 / (1 - (items.loadings**2).sum(1)) - 1) ** 0.5)
    for module in factors, louis:
        monkeypatch.setattr(module, "HEYWOOD_SLOPE", lengths[-2])
    monkeypatch.setattr(louis, "STEEP", lengths[-3])
    fit = fitted(items)
    errors = assert_at_the_maximum(items, fit, lambda point: items.log_probs(point).sum())
    assert errors_of(fit) == pytest.approx(errors, rel=0.03)
    assert abs(fit.llf - items.log_probs(point_of(fit)).sum()) < 4 * fit.llf_mc_se + 1e-3


@pytest.mark.slow
def test_probabilities_beside_heywood_cases_and_between_two(backend, generator):
    mean, loadings, _, lower, upper = one_factor_orthants(40, 6)
    loadings[:2], mean[:, 1] = 0.9998, mean[:, 0]
    lower[10:, 1], upper[10:, 1] = lower[10:, 0], upper[10:, 0]  # In some of the first ten the twins disagree.
    assert (lower[:, 0] != lower[:, 1]).any()
    nodes, scales = torch.linspace(-7, 7, 20001).double(), (1 - loadings**2).sqrt()[:, None]
    scores = [((edge - mean)[..., None] - loadings[:, None] * nodes) / scales for edge in (upper, lower)]
    cells = [torch.from_numpy(special.ndtr(each.numpy())) for each in scores]
    exact = ((cells[0] - cells[1]).prod(1) @ (-(nodes**2) / 2).softmax(0)).log()
    target = Target(mean, loadings.outer(loadings).fill_diagonal_(1), lower, upper, loadings=loadings[:, None])
    runs = torch.stack([factors.log_prob_and_error(target, 256, generator)[0] for _ in range(25)])
    assert ((runs.mean(0) - exact).abs() < 5 * runs.std(0) / 5 + 1e-4).all()


def test_the_torch_code_gives_the_fit_of_the_kernels(monkeypatch):
    items, compiled = case("ordinal")
    monkeypatch.setenv("TORCHPROBIT_KERNELS", "0")
    plain = fitted(items)
    assert (abs(plain.params - compiled.params) < 4 * np.hypot(plain.mc_error, compiled.mc_error) * plain.bse).all()


@pytest.mark.slow
def test_counts_and_the_prior_enter_the_objective():
    items = Items(n=150)
    fit, counts = fitted(items, weights="count", prior="weak"), torch.tensor(items.counts).double()
    errors = assert_at_the_maximum(items, fit, lambda point: counts @ items.log_probs(point) + items.log_prior(point))
    assert errors_of(fit) == pytest.approx(errors, rel=0.03)


@pytest.mark.slow
def test_clustered_errors_are_the_sandwich():
    items, _ = case("two")
    fit = fitted(items, cluster="town")
    bread, point = exact_covariance("two"), point_of(fit)
    scores = torch.stack([jvp(items.log_probs, point, axis)[1] for axis in torch.eye(len(point)).double()], 1)
    by_town = torch.tensor(pd.DataFrame(scores).groupby(items.frame.town).sum().to_numpy())
    assert errors_of(fit) == pytest.approx(items.errors(point, bread @ by_town.T @ by_town @ bread * 60 / 59), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"sampler": "ghk"}, {"method": MonteCarloEM(particles=512), "sampler": "factors"}], ids=["ghk", "em"]
)
def test_other_samplers_and_methods_fit_the_same_model(options):
    items, expected = case("shared")
    fit = fitted(items, **options)
    assert (abs(fit.params - expected.params) < 4 * np.hypot(fit.mc_error, expected.mc_error) * expected.bse).all()
    assert fit.bse.to_numpy() == pytest.approx(expected.bse, rel=0.1)


@pytest.mark.slow
def test_errors_without_a_dense_matrix_are_those_with_one(monkeypatch):
    items = Items(n=800, p=60)
    dense = fitted(items)
    monkeypatch.setattr(integrator, "MOST_DENSE", 0)
    structured = fitted(items)
    assert structured._uncertainty.forward.shape[1] < len(dense.params) / 2
    assert structured.bse.to_numpy() == pytest.approx(dense.bse, rel=0.04)
    assert errors_of(structured) == pytest.approx(errors_of(dense), rel=0.04)


def varimax(loadings):
    def turned(angle):
        return loadings @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def criterion(angle):
        squares = turned(angle[0]) ** 2
        return -(squares / squares.sum(1, keepdims=True)).var(0).sum()

    found = turned(minimize(criterion, [0.1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-16}).x[0])
    found = found[:, np.argsort(-(found**2).sum(0))]
    return abs(found)


def principal(loadings):
    return abs(loadings @ np.linalg.svd(loadings)[2].T)


@pytest.mark.slow
@pytest.mark.parametrize("rotation", [principal, varimax])
def test_loadings_and_their_errors_are_in_the_stated_rotation(rotation):
    items, plain = case("two")
    fit, k = plain.rotated(rotation.__name__), len(plain.terms)
    assert abs(fit.loadings.to_numpy()) == pytest.approx(rotation(plain.loadings.to_numpy()), abs=1e-5)
    assert f"loadings, {rotation.__name__}" in fit.summary()
    covariance = exact_covariance("two").numpy()[k:, k:]
    shifts = 1e-3 * np.eye(len(covariance)).reshape(-1, items.p, 2)
    slopes = np.array(
        [rotation(plain.loadings.to_numpy() + d) - rotation(plain.loadings.to_numpy() - d) for d in shifts]
    )
    slopes = slopes.reshape(len(shifts), -1) / 2e-3
    fits = [fitted(items, rotation=rotation.__name__, seed=seed) for seed in range(10)]
    ratios = np.array([each.bse[k:] for each in fits]) / np.sqrt(np.diag(slopes.T @ covariance @ slopes))
    # The exact errors are those at the first fit's estimates, which have Monte Carlo error too.
    assert (abs(ratios.mean(0) - 1) < 4 * ratios.std(0, ddof=1) / np.sqrt(10) + fit.mc_error).all()
    assert ratios.std(0).max() < 0.03
    assert fits[0].params.to_numpy() == pytest.approx(fit.params, abs=1e-6)


def test_scores_are_the_factors_means_given_each_row():
    items, fit = case("ordinal")
    weights = items.cells(point_of(fit), items.codes).prod(1) * items.weights
    exact = (weights / weights.sum(1, keepdim=True)) @ items.nodes
    # A posterior sd under 1, over the root of 4,096 particles, bounds the Monte Carlo standard error.
    assert abs(fit.factor_scores(n_particles=4096).to_numpy() - exact.numpy()).max() < 4 / 64


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"p": 12, "missing": 0.2, "n": 200}, {"p": 10, "q": 1, "categories": 3}, {"p": 6}])
def test_each_outcome_is_predicted_from_the_rows_others(options):
    items = Items(**options)
    fit = fitted(items, prior="weak")
    found, errors = fit.predict(given="observed", return_error=True)
    exact = []
    for j in range(items.p):
        each = [np.where(np.arange(items.p) == j, code, items.codes) for code in range(items.categories)]
        shares = torch.stack([items.log_probs(point_of(fit), codes) for codes in each], 1).softmax(1)
        exact.append(shares[:, 1:] if items.categories == 2 else shares)
    gaps = found.to_numpy() - torch.cat(exact, 1).numpy()
    typical = np.sqrt(np.mean(errors.to_numpy() ** 2))
    assert np.sqrt(np.mean(gaps**2)) < 1.5 * typical + 1e-5 < 0.003
    assert abs(gaps).max() < 4 * errors.to_numpy().max() + 1e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
def test_the_best_of_two_maxima_is_found():
    """One factor can explain either of two unrelated groups. The larger has the first principal axis."""
    weak, strong, items = Items(p=12, q=1, strength=0.5), Items(p=5, q=1, strength=0.78, seed=1), Items(p=17, q=1)
    items.frame[items.names] = items.codes = np.column_stack([weak.codes, strong.codes])

    def fall(values):
        point = torch.tensor(values, requires_grad=True)
        (loglik := items.log_probs(point).sum()).backward()
        return -loglik.item(), -point.grad.numpy()

    loadings, bounds = np.append(weak.loadings, strong.loadings), [(None, None)] * 34 + [(-0.97, 0.97)] * 17
    starts = (np.append(np.zeros(34), loadings * ((np.arange(17) < 12) == first)) for first in (True, False))
    heights, fit = [-minimize(fall, start, jac=True, bounds=bounds).fun for start in starts], fitted(items)
    assert abs(heights[0] - heights[1]) > 5
    assert fit.llf == pytest.approx(max(heights), abs=4 * fit.llf_mc_se + 0.01)


def test_an_outcome_that_repeats_another_is_a_boundary_by_name():
    items, _ = case("one")
    frame = items.frame.assign(y3=items.frame.y2)
    with pytest.warns(ProbitWarning, match="loadings of y2, y3 reach") as caught:
        fit = torchprobit.fit(items.formula, frame, **items.options)
    assert ([warning.message.kind for warning in caught], fit.converged) == (["boundary"], False)
    assert np.isnan(fit.bse["loading[y2, 1]"])
    assert np.isfinite(fit.bse["y0: x"])


@pytest.mark.slow
def test_the_prior_gives_outcomes_that_repeat_each_other_a_maximum():
    items = Items(n=200, p=5, q=1)
    items.codes[:, 3] = items.frame["y3"] = items.frame.y2
    items.nodes = torch.linspace(-6, 6, 1201).double()[:, None]  # Fine enough for their sharp edges.
    items.weights = (-items.nodes[:, 0].square() / 2).softmax(0)
    fit = fitted(items, prior="weak")
    assert fit.loadings.abs().loc["y3"].item() > 0.995
    assert "are rough" in " ".join(fit.summary().split())
    assert_at_the_maximum(items, fit, lambda point: items.log_probs(point).sum() + items.log_prior(point))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 4}, "7 outcomes cannot identify factors=4.*at most 3"),
        ({"factors": None}, "needs factors"),
        ({"factors": 1.5}, "factors"),
        ({"covariance": "ar1"}, 'are for covariance="factor"'),
        ({"covariance": "unstructured", "factors": None, "sampler": "factors"}, 'is for covariance="factor"'),
        ({"rotation": "promax"}, "varimax"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(ProbitError, match=message):
        fitted(case("one")[0], **options)


@pytest.mark.slow
def test_a_large_model_needs_factors_and_stays_small_on_disk(command):
    items = Items(n=300, p=130, q=1)
    with pytest.raises(ProbitError, match='covariance="factor"'):
        torchprobit.fit(items.formula, items.frame)
    items.frame.to_csv("items.csv")
    model = "data=file", "data.path=items.csv", f"data.formula={items.formula}"
    command(*model, "covariance=factor", "factors=1", "hydra.run.dir=run")
    fit, alone = torchprobit.load("run"), torchprobit.load("run/result.json")
    with open("run/result.json") as file:
        assert json.dumps(json.load(file)).count(",") < 130**2 / 2
    assert len(fit.summary().splitlines()) < 300
    assert alone.summary() == fit.summary()
    assert alone.sigma.to_numpy() == pytest.approx(fit.sigma.to_numpy())
    assert np.sqrt(np.diag(fit.cov_params())) == pytest.approx(alone.bse.to_numpy())


@pytest.mark.slow
def test_a_sweep_picks_the_number_of_factors(command):
    items, _ = case("two")
    items.frame.to_csv("items.csv")
    model = "data=file", "data.path=items.csv", f"data.formula={items.formula}", "prior=weak"
    command("-m", *model, "covariance=factor", "factors=1,2,3", "hydra.sweep.dir=sweep")
    table = pd.read_csv("sweep/comparison.csv").set_index("variant")
    assert table.bic.idxmin() == "factors=2"
    assert table.aic["factors=1"] == pytest.approx(torchprobit.load("sweep/0").aic)


def test_a_fit_resumes_to_the_same_numbers_and_is_saved_whole(tmp_path):
    class Interrupt(Callback):
        def on_iteration(self, trainer, state):
            if state.iteration == 2:
                raise KeyboardInterrupt

    items, whole = case("ordinal")
    with pytest.warns(ProbitWarning, match="max_iterations"):
        fitted(items, method=Accelerated(max_iterations=1))
    with pytest.raises(KeyboardInterrupt):
        fitted(items, checkpoint=tmp_path / "saved", callbacks=[Interrupt()])
    resumed = fitted(items, checkpoint=tmp_path / "saved")
    resumed.save(tmp_path / "fit.json")
    for fit in resumed, torchprobit.load(tmp_path / "fit.json"):
        assert fit.params.equals(whole.params)
        assert fit.bse.to_numpy() == pytest.approx(whole.bse)
        assert fit.factor_scores().to_numpy() == pytest.approx(whole.factor_scores().to_numpy())
        assert fit.rotated("varimax").bse.to_numpy() == pytest.approx(whole.rotated("varimax").bse)
