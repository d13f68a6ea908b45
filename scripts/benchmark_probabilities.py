"""Time probabilities on one thread, beside the installed peers.

Usage: benchmark_probabilities.py boxes [P ...] | predict | gradient [PARTICLES]
"""

import importlib.util
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from benchmark_fit import has_mvtnorm, run_mode, simulate
from scipy.stats import multivariate_normal
from torch import Tensor

import torchprobit

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact import one_factor_log_prob, one_factor_orthants

BATCH = 1000
#: Seconds for each row, and the log probabilities of the first rows.
Timed = tuple[float, np.ndarray]


def timed(compute: Callable[[], Tensor | np.ndarray]) -> Timed:
    """The best of up to five runs, as far as they fit in two seconds."""
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 2:
        began = time.perf_counter()
        found = np.asarray(compute())
        seconds.append(time.perf_counter() - began)
    return min(seconds) / len(found), found


def scipy(covariance: Tensor, lower: Tensor, upper: Tensor) -> Timed:
    """It takes one row at a time, so a part of the batch gives its speed."""
    n_rows, law = min(BATCH, 2000 // len(covariance)), multivariate_normal(cov=covariance, seed=0)
    return timed(lambda: law.logcdf(upper[:n_rows].numpy(), lower_limit=lower[:n_rows].numpy()))


def botorch(covariance: Tensor, lower: Tensor, upper: Tensor) -> Timed | None:
    if not importlib.util.find_spec("botorch"):
        return None
    from botorch.utils.probability import MVNXPB

    return timed(lambda: MVNXPB(covariance.expand(BATCH, -1, -1), torch.stack([lower, upper], dim=2)).solve())


def mvtnorm(covariance: Tensor, lower: Tensor, upper: Tensor) -> Timed | None:
    if not has_mvtnorm():
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/bounds", torch.cat([lower, upper], dim=1))
        np.savetxt(f"{folder}/covariance", covariance)
        words = ["Rscript", str(Path(__file__).with_name("mvtnorm_box_peer.R")), "bounds", "covariance", "1024"]
        seconds, *found = map(float, subprocess.run(words, cwd=folder, capture_output=True, check=True).stdout.split())
    return seconds / BATCH, np.array(found)


def boxes(*dimensions: str) -> None:
    for p in map(int, dimensions or (4, 8, 32, 100)):
        mean, loadings, covariance, lower, upper = one_factor_orthants(BATCH, p)
        parts = zip(mean.split(50), lower.split(50), upper.split(50), strict=True)
        exact = torch.cat([one_factor_log_prob(own, loadings, *edges) for own, *edges in parts]).numpy()
        box = covariance, lower - mean, upper - mean
        peers = {peer.__name__: run for peer in (scipy, botorch, mvtnorm) if (run := peer(*box))}
        ours = {}
        for n_particles in (2**power for power in range(4, 17)):
            ours[n_particles] = timed(partial(torchprobit.box_log_prob, mean * 0, *box, n_particles=n_particles))
            print(f"p={p} torchprobit, {n_particles} particles: {described(ours[n_particles], exact)}", flush=True)
            if n_particles >= 1024 and error(ours[n_particles], exact) < min(
                error(run, exact) for run in peers.values()
            ):
                break
        for name, run in peers.items():
            size = next((size for size in ours if error(ours[size], exact) <= error(run, exact)), None)
            verdict = f"we are {run[0] / ours[size][0]:.1f} times as fast with {size}" if size else "not reached"
            print(f"p={p} {name}: {described(run, exact)}; {verdict}", flush=True)


def error(run: Timed, exact: np.ndarray) -> float:
    return float(np.sqrt(np.mean((run[1] - exact[: len(run[1])]) ** 2)))


def described(run: Timed, exact: np.ndarray) -> str:
    return f"{1000 * run[0]:.3g} ms a row, error {error(run, exact):.1e}"


def predict() -> None:
    """The probability of each row's own pattern, from the table on. SciPy is timed at its default tolerance."""
    formula, frame, _ = simulate(100_000, 10, 4)
    result = torchprobit.fit(formula, frame[:5000], device="cpu")
    ours = timed(lambda: np.log(result.probability("observed", frame)))
    signs, beta = 2 * frame.to_numpy()[:200, :10] - 1, result.params[:40].to_numpy().reshape(10, 4)
    edges = signs * (beta[:, 0] + frame.to_numpy()[:200, 10:] @ beta[:, 1:].T)

    def by_scipy(**tolerances: float) -> np.ndarray:
        laws = [multivariate_normal(cov=result.sigma * np.outer(sign, sign), seed=0, **tolerances) for sign in signs]
        return np.array([law.logcdf(edge) for law, edge in zip(laws, edges, strict=True)])

    theirs, exact = timed(by_scipy), by_scipy(abseps=1e-8, maxpts=1_000_000)
    print(f"torchprobit: {described((ours[0], ours[1][:200]), exact)}, largest {abs(ours[1][:200] - exact).max():.1e}")
    print(f"scipy: {described(theirs, exact)}; we are {theirs[0] / ours[0]:.0f} times as fast")


def gradient(n_particles: str = "1024") -> None:
    mean, _, *rest = one_factor_orthants(100, 8)
    began = time.perf_counter()
    torchprobit.box_log_prob(mean.requires_grad_(), *rest, n_particles=int(n_particles)).sum().backward()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2
    print(f"p=8, {n_particles} particles: {10 * (time.perf_counter() - began):.3g} ms a row, {memory:.2f} GB")


if __name__ == "__main__":
    run_mode(__doc__, boxes, predict, gradient)
