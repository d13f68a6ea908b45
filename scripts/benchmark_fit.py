"""Time the default fit on one thread: beside the installed peers, as N and p grow, and for its intervals' coverage.

Usage: benchmark_fit.py peers [FILE FORMULA [ID OCCASION]] | size N P K | coverage [DATA_SETS] | particle
       | processes [N]
"""

import importlib.util
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist

import torchprobit
from torchprobit.data import read_table
from torchprobit.data.problem import build_problem
from torchprobit.model import Observations, SharedCovariates, Target
from torchprobit.samplers import GHK
from torchprobit.training import Accelerated, Callback, State, Trainer

Timed = tuple[float, np.ndarray]


def simulate(n: int, p: int, k: int, seed: int = 0) -> tuple[str, pd.DataFrame, np.ndarray]:
    """A formula, a wide table with k coefficients for each outcome and two latent factors, and the true parameters."""
    model, rng = np.random.default_rng(0), np.random.default_rng([seed, 1])
    beta, loadings = model.uniform(-0.5, 0.5, (p, k)), model.uniform(-0.6, 0.6, (p, 2))
    sigma = loadings @ loadings.T
    np.fill_diagonal(sigma, 1)
    x = rng.standard_normal((n, k - 1))
    y = beta[:, 0] + x @ beta[:, 1:].T + rng.standard_normal((n, p)) @ np.linalg.cholesky(sigma).T > 0
    outcomes, covariates = pd.DataFrame(y.astype(int)).add_prefix("y"), pd.DataFrame(x).add_prefix("x")
    formula = f"{' + '.join(outcomes)} ~ {' + '.join(['1', *covariates])}"
    return formula, outcomes.join(covariates), np.concatenate([beta.ravel(), sigma[np.triu_indices(p, 1)]])


def has_mvtnorm() -> bool:
    check = ["Rscript", "-e", "stopifnot(packageVersion('mvtnorm') >= '1.2'); library(qrng)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode


def mvtnorm(observations: Observations, points: int) -> Timed | None:
    if not has_mvtnorm():
        return None
    design = observations.design
    columns = [design.means(unit).flatten() for unit in torch.eye(design.n_coefficients, dtype=torch.float64)]
    with tempfile.NamedTemporaryFile(suffix=".txt") as table:
        np.savetxt(table.name, torch.stack([(observations.lower == 0).flatten().double(), *columns], dim=1))
        script = Path(__file__).with_name("mvtnorm_peer.R")
        words = ["Rscript", str(script), table.name, str(design.n_outcomes), str(points)]
        seconds, *estimates = map(float, subprocess.run(words, capture_output=True, check=True).stdout.split())
    return seconds, np.array(estimates)


def two_stage(observations: Observations) -> Timed | None:
    if not importlib.util.find_spec("multivariate_probit") or not isinstance(observations.design, SharedCovariates):
        return None
    from multivariate_probit import MultivariateProbit

    x, y = observations.design.covariates.numpy()[:, 1:], (observations.lower == 0).numpy().astype(int)
    began = time.perf_counter()
    model = MultivariateProbit(dependence="pairwise", cv=None).fit(x, y)
    seconds = time.perf_counter() - began
    beta = [[margin.intercept_, *margin.coef_] for margin in model.inner_models_]
    return seconds, np.concatenate([np.ravel(beta), model.correlation_[np.triu_indices(y.shape[1], 1)]])


def pybhatlib(observations: Observations) -> Timed | None:
    if not importlib.util.find_spec("pybhatlib") or not isinstance(observations.design, SharedCovariates):
        return None
    from pybhatlib.models.morp import MORPControl, MORPModel

    x = pd.DataFrame(observations.design.covariates.numpy()[:, 1:]).add_prefix("x")
    y = pd.DataFrame((observations.lower == 0).numpy().astype(int)).add_prefix("y")
    spec = {f"{own}_{term}": {name: term if name == own else "sero" for name in y} for own in y for term in x}
    began = time.perf_counter()
    model = MORPModel(y.join(x), list(y), spec, [2] * y.shape[1], MORPControl(verbose=0)).fit()
    seconds = time.perf_counter() - began
    beta = np.column_stack([-np.ravel(model.thresholds), model.params[: len(spec)].reshape(y.shape[1], -1)])
    return seconds, np.concatenate([beta.ravel(), model.correlation_matrix[np.triu_indices(y.shape[1], 1)]])


def peers(path: str = "", formula: str = "", id: str | None = None, occasion: str | None = None) -> None:
    formula, frame = (formula, read_table(path)) if path else simulate(2000, 6, 4)[:2]

    def fit(precision: float, seed: int) -> torchprobit.Result:
        method = Accelerated(precision=precision, max_particles=2**15)
        return torchprobit.fit(formula, frame, id=id, occasion=occasion, method=method, seed=seed, device="cpu")

    exact = fit(0.002, seed=100)

    def report(name: str, runs: list[Timed | None]) -> None:
        if done := [run for run in runs if run]:
            error = max((np.abs(estimates - exact.params) / exact.bse).max() for _, estimates in done)
            print(
                f"{name}: {np.median([seconds for seconds, _ in done]):.2f} s, largest error {error:.3f} SE", flush=True
            )
        else:
            print(f"{name}: not installed, or not for this model")

    for precision in (0.01, 0.02):
        fits = [fit(precision, seed) for seed in range(5)]
        report(f"torchprobit, precision {precision}", [(r.seconds, r.params.to_numpy()) for r in fits])
    observations = build_problem(formula, frame, id=id, occasion=occasion).observations
    points = 500 if observations.design.n_outcomes <= 6 else 1000
    report(f"mvtnorm, {points} points", [mvtnorm(observations, points)])
    report("multivariate-probit", [two_stage(observations)])
    report("pybhatlib", [pybhatlib(observations)])


def size(n: str, p: str, k: str) -> None:
    formula, frame, truth = simulate(int(n), int(p), int(k))
    result = torchprobit.fit(formula, frame, device="cpu")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2
    spread = np.sqrt(np.mean(((result.params - truth) / result.bse) ** 2))
    print(f"N={n} p={p} k={k}: {result.seconds:.1f} s, {memory:.2f} GB, {result.iterations} iterations,", end=" ")
    print(f"converged {result.converged}, {result.se_kind} errors, distance from the truth {spread:.2f} SE")


def coverage(data_sets: str = "500") -> None:
    covered, converged = [], 0
    for seed in range(int(data_sets)):
        formula, frame, truth = simulate(500, 3, 2, seed)
        result = torchprobit.fit(formula, frame, seed=seed, device="cpu")
        lower, upper = result.conf_int().to_numpy().T
        covered.append((lower < truth) & (truth < upper))
        converged += result.converged
    print(f"N=500 p=3: 95% intervals cover {np.mean(covered):.1%}; {converged} of {data_sets} fits converged")


def particle() -> None:
    n, p, generator = 500, 8, torch.Generator().manual_seed(0)
    mean = torch.randn(n, p, generator=generator) / 2
    target = Target(mean, torch.full((p, p), 0.3).fill_diagonal_(1), torch.zeros(n, p), torch.full((n, p), torch.inf))
    seconds = []
    for _ in range(10):
        began = time.perf_counter()
        GHK()(target, 1024, generator)
        seconds.append(time.perf_counter() - began)
    print(f"{np.median(seconds) / (n * p * 1024) * 1e9:.1f} ns for one coordinate of one particle, set-up included")


def processes(n: str = "100000") -> None:
    """Run it under torchrun, with one process and with two."""
    dist.init_process_group("gloo")
    formula, frame, _ = simulate(int(n), 10, 10)
    seconds, sizes = [], set()
    for seed in range(5):  # The number of iterations varies with the seed.
        traffic = Traffic()
        result = torchprobit.fit(formula, frame, seed=seed, device="cpu", distributed=True, callbacks=[traffic])
        seconds.append(result.seconds)
        sizes.update(np.diff(traffic.totals).tolist())
    if dist.get_rank() == 0:
        print(f"N={n}, {dist.get_world_size()} processes: {np.mean(seconds):.1f} s {np.round(seconds, 1)},", end=" ")
        print(f"bytes from each in an iteration {sorted(sizes)}")
    dist.destroy_process_group()


class Traffic(Callback):
    def on_begin(self, trainer: Trainer, state: State) -> None:
        self.totals = [trainer.shards.bytes_summed]

    def on_iteration(self, trainer: Trainer, state: State) -> None:
        self.totals.append(trainer.shards.bytes_summed)


def run_mode(usage: str | None, *modes: Callable[..., None]) -> None:
    by_name = {mode.__name__: mode for mode in modes}
    if len(sys.argv) < 2 or sys.argv[1] not in by_name:
        sys.exit(usage)
    torch.set_num_threads(1)
    warnings.simplefilter("once", torchprobit.ProbitWarning)
    by_name[sys.argv[1]](*sys.argv[2:])


if __name__ == "__main__":
    run_mode(__doc__, peers, size, coverage, particle, processes)
