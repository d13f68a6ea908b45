"""Time and check covariance=factor, on one thread.

Usage: benchmark_factors.py size N P K Q | peer [N P K Q] | coverage [DATA_SETS]
       | maxima [DATA_SETS] | named FILE FORMULA FACTORS

For `named`, the items are ordinal.
"""

import warnings

import numpy as np
import torch
from measuring import described, run_mode, timed_fit
from peers import sjsdm
from tables import species

import torchprobit
from torchprobit.data import read_table
from torchprobit.model import Parameters


def size(*sizes: str) -> None:
    model, beta, loadings = species(*map(int, sizes))
    seconds, result = timed_fit(model)
    found = result.params[: beta.size].to_numpy().reshape(beta.shape)
    print(
        f"{' x '.join(sizes)}: {described(seconds, result)}; {_errors(found, result.sigma.to_numpy(), beta, loadings)}"
    )


def peer(n: str = "2000", p: str = "200", k: str = "5", q: str = "3") -> None:
    model, beta, loadings = species(*map(int, (n, p, k, q)))
    size(n, p, k, q)
    table = model["frame"].to_numpy()
    if found := sjsdm(table[:, int(p) :], table[:, : int(p)], int(q)):
        print(f"sjSDM: {found[0]:.1f} s; {_errors(*found[1:], beta, loadings)}")


def _errors(found: np.ndarray, sigma: np.ndarray, beta: np.ndarray, loadings: np.ndarray) -> str:
    gaps = (found - beta)[:, 1:], (sigma - loadings @ loadings.T)[np.triu_indices(len(sigma), 1)]
    return "root mean square error {:.3f} for slopes and {:.3f} for correlations".format(
        *(np.mean(g**2) ** 0.5 for g in gaps)
    )


def named(path: str, formula: str, factors: str) -> None:
    model = {"formula": formula, "frame": read_table(path), "response": "ordinal", "factors": factors}
    print(described(*sorted((timed_fit(model, seed=seed) for seed in range(3)), key=lambda fit: fit[0])[1]))


def coverage(data_sets: str = "100") -> None:
    covered, converged, pairs = [], 0, np.triu_indices(50, 1)
    for seed in range(int(data_sets)):
        model, beta, loadings = species(1000, 50, 3, 2, seed)
        fit = timed_fit(model, seed=seed)[1]
        by_term = ((fit.params[: beta.size] - beta.ravel()) / fit.bse[: beta.size]).to_numpy()
        by_pair = (fit.sigma - loadings @ loadings.T).to_numpy()[pairs] / fit.sigma_se.to_numpy()[pairs]
        covered.append([np.mean(abs(z) < 1.96) for z in (by_term, by_pair)])
        converged += fit.converged
    shares, errors = np.mean(covered, 0), np.std(covered, 0, ddof=1) / len(covered) ** 0.5
    print(f"N=1000 p=50 Q=2: {converged} of {data_sets} fits converged. 95% intervals cover")
    print(f"{shares[0]:.1%} ({errors[0]:.1%}) of coefficients and {shares[1]:.1%} ({errors[1]:.1%}) of correlations")


def maxima(data_sets: str = "20") -> None:
    """Two factors for data with four, each of its own group of outcomes, against eight starts at random."""
    warnings.simplefilter("ignore", torchprobit.ProbitWarning)
    shortfalls, with_several = [], 0
    for seed in range(int(data_sets)):
        rng, (model, _, _) = np.random.default_rng(seed), species(500, 24, 1, 2)
        group = rng.permutation(np.arange(24) % 4) if seed % 2 else rng.integers(4, size=24)
        own = rng.uniform(0.55, 0.85, 4)[group]
        z = rng.normal(size=(500, 4))[:, group] * own + rng.normal(size=(500, 24)) * np.sqrt(1 - own**2)
        model["frame"][:], heights = (z > rng.uniform(-1, 1, 24)) * 1, []
        for loadings in torch.tensor(rng.uniform(-0.6, 0.6, (8, 24, 2))):
            start = Parameters(torch.zeros(24).double(), (loadings @ loadings.T).fill_diagonal_(1))
            heights.append(timed_fit(model, start=start)[1].llf)
        shortfalls.append(max(heights) - timed_fit(model)[1].llf)
        with_several += np.ptp(heights) > 0.5
    print(f"{with_several} of {data_sets} have several maxima. The default start is within 0.1 of the best on")
    print(f"{np.less(shortfalls, 0.1).sum()}; its largest shortfall is {max(shortfalls):.2f}")


if __name__ == "__main__":
    run_mode(__doc__, size, peer, named, coverage, maxima)
