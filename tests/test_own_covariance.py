"""A structure of sigma from outside the package, in one class."""

import numpy as np
import pytest
from exact import gradient, hessian, orthant_log_probs, symmetric
from models import Toeplitz
from scipy.optimize import minimize

import torchprobit
from torchprobit import ProbitError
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
