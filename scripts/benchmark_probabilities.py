"""Time probabilities on one thread, beside the installed peers.

Usage: benchmark_probabilities.py boxes [P ...] | predict | gradient [PARTICLES]
"""

import importlib.util
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from measuring import peak_gigabytes, run_mode
from peers import Timed, in_r
from scipy.stats import multivariate_normal
from tables import simulate
from torch import Tensor

import torchprobit

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact import one_factor_log_prob, one_factor_orthants

BATCH = 1000
R_PEERS = ("pedmod", 1024), ("pedmod", 4096), ("mvtnorm", 1024)


def timed(compute: Callable[[], Tensor | np.ndarray]) -> Timed:
    """Seconds for each row, the best of up to five runs as far as they fit in two seconds; and the values."""
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 2:
        began = time.perf_counter()
        found = np.asarray(compute())
        seconds.append(time.perf_counter() - began)
    return min(seconds) / len(found), found


def scipy(covariance: Tensor, lower: Tensor, upper: Tensor) -> Timed:
    """It takes one row at a time, so a part of the batch gives its speed."""
    n_rows, law = 2000 // len(covariance), multivariate_normal(cov=covariance, seed=0)
    return timed(lambda: law.logcdf(upper[:n_rows].numpy(), lower_limit=lower[:n_rows].numpy()))


def botorch(covariance: Tensor, lower: Tensor, upper: Tensor) -> Timed | None:
    if not importlib.util.find_spec("botorch"):
        return None
    from botorch.utils.probability import MVNXPB

    return timed(lambda: MVNXPB(covariance.expand(len(lower), -1, -1), torch.stack([lower, upper], dim=2)).solve())


def in_r_by_row(package: str, points: int, covariance: Tensor, lower: Tensor, upper: Tensor) -> Timed | None:
    found = in_r(f"{package}_box_peer.R", [torch.cat([lower, upper], dim=1), covariance], points)
    return found and (found[0] / len(lower), found[1])


def boxes(*dimensions: str) -> None:
    for p in map(int, dimensions or (4, 8, 32, 100)):
        mean, loadings, covariance, lower, upper = one_factor_orthants(min(BATCH, 16 * 10**6 // p**2), p)
        parts = zip(mean.split(50), lower.split(50), upper.split(50), strict=True)
        exact = torch.cat([one_factor_log_prob(own, loadings, *edges) for own, *edges in parts]).numpy()
        box = covariance, lower - mean, upper - mean
        peers = {f"{name}, {points} points": in_r_by_row(name, points, *box) for name, points in R_PEERS}
        peers |= {"scipy": scipy(*box), "botorch": botorch(*box)} if p <= 100 else {}  # Beyond, they take hours.
        peers = {name: run for name, run in peers.items() if run}
        ours = {}
        for n_particles in (2**power for power in range(4, 17)):
            ours[n_particles] = timed(partial(torchprobit.box_log_prob, mean * 0, *box, n_particles=n_particles))
            print(f"p={p} torchprobit, {n_particles} particles: {described(ours[n_particles], exact)}", flush=True)
            if n_particles >= 1024 and error(ours[n_particles], exact) < min(
                error(run, exact) for run in peers.values()
            ):
                break
        for name, run in peers.items():
            print(f"p={p} {name}: {described(run, exact)}; {run[0] / seconds_for(run, ours, exact):.1f} times our time")


def seconds_for(peer: Timed, ours: dict[int, Timed], exact: np.ndarray) -> float:
    """Ours at the peer's error, by interpolation in logs between the numbers of particles; at least our quickest."""
    errors, seconds = np.log([(error(run, exact), run[0]) for run in reversed(ours.values())]).T
    return float(np.exp(np.interp(np.log(error(peer, exact)), errors, seconds, left=np.nan)))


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
    mean, _, *rest = one_factor_orthants(BATCH, 8)
    log_prob = partial(torchprobit.box_log_prob, mean.requires_grad_(), *rest, n_particles=int(n_particles))
    seconds, _ = timed(lambda: torch.autograd.grad(log_prob().sum(), mean)[0])
    print(f"p=8, {n_particles} particles: {1000 * seconds:.3g} ms a row, {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    run_mode(__doc__, boxes, predict, gradient)
