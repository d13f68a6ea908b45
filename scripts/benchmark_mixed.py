"""Time fits with measured outcomes on one thread, and count how often their intervals cover the truth.

Usage: benchmark_mixed.py selection N | regressions N P K | kinds [FILE FORMULA] | coverage [DATA_SETS]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import torch
from measuring import described, run_mode, timed_fit
from peers import in_r

import torchprobit
from torchprobit.data import read_table

KINDS = (
    "continuous(income) + continuous(share) + censored(spend, lower=0) + ordinal(health) + owns + smokes ~ age + urban"
)


def workers(n: int, seed: int = 0) -> tuple[dict, np.ndarray]:
    """A selection model with 20 coefficients, and its true parameters."""
    rng, by_selection, by_outcome = np.random.default_rng(seed), np.linspace(-0.4, 0.4, 10), np.linspace(-1, 1, 8)
    x, (first, second) = rng.normal(size=(n, 10)), rng.normal(size=(2, n))
    works, wage = 0.3 + x @ by_selection + first > 0, 1 + x[:, :8] @ by_outcome + 2 * (0.6 * first + 0.8 * second)
    frame = pd.DataFrame({"works": 1 * works, "wage": np.where(works, wage, np.nan)}).join(
        pd.DataFrame(x).add_prefix("x")
    )
    formula = f"works ~ {' + '.join(frame.columns[2:])}; continuous(wage) ~ {' + '.join(frame.columns[2:10])}"
    return {"formula": formula, "frame": frame}, np.array([0.3, *by_selection, 1, *by_outcome, 2, 0.6])


def households(n: int, seed: int = 0) -> tuple[dict, np.ndarray]:
    """Six outcomes of four kinds, a twentieth of them missing, and the true parameters."""
    rng, loadings = np.random.default_rng(seed), np.array([0.7, -0.5, 0.6, 0.5, 0.6, -0.4])
    age, urban, scales = rng.normal(size=n), rng.integers(2, size=n), np.array([12_000, 0.004, 200, 1, 1, 1])
    beta = scales[:, None] * np.column_stack([[3, 5, 0.4, 0, 0.2, -0.4], np.full(6, 0.3), np.full(6, -0.2)])
    noise = rng.normal(size=(n, 1)) * loadings + rng.normal(size=(n, 6)) * np.sqrt(1 - loadings**2)
    z = np.column_stack([np.ones(n), age, urban]) @ beta.T + scales * noise
    columns = [z[:, 0], z[:, 1], z[:, 2].clip(min=0), np.digitize(z[:, 3], [-0.5, 0.6]), z[:, 4] > 0, z[:, 5] > 0]
    frame = pd.DataFrame(np.column_stack(columns), columns=["income", "share", "spend", "health", "owns", "smokes"])
    frame = frame.mask(rng.random((n, 6)) < 0.05).assign(age=age, urban=urban)
    truth = [*np.delete(beta, 9), -0.5, 0.6, *scales[:3], *np.outer(loadings, loadings)[np.triu_indices(6, 1)]]
    return {"formula": KINDS, "frame": frame}, np.array(truth)


def selection(n: str) -> None:
    model, _ = workers(int(n))
    runs = sorted((timed_fit(model) for _ in range(3)), key=lambda run: run[0])
    print(f"N={n}: {described(*runs[1])}", flush=True)
    if peer := in_r("sampleSelection_peer.R", [torch.tensor(model["frame"].to_numpy(float))], 8):
        gap = (abs(peer[1] - runs[1][1].params) / runs[1][1].bse).max()
        print(f"sampleSelection: {peer[0]:.2f} s, {peer[0] / runs[1][0]:.1f} times as long, {gap:.1g} SE away")
    else:
        print("sampleSelection is not installed.", file=sys.stderr)


def regressions(n: str, p: str, k: str) -> None:
    """Each outcome lacks one of the covariates, so that the equations do not separate."""
    rng, n_rows, n_outcomes = np.random.default_rng(0), int(n), int(p)
    x = pd.DataFrame(rng.normal(size=(n_rows, int(k)))).add_prefix("x")
    y = pd.DataFrame(rng.normal(size=(n_rows, n_outcomes)) + rng.normal(size=(n_rows, 1))).add_prefix("y")
    terms = [x.columns.delete(i % int(k)) for i in range(n_outcomes)]
    formula = "; ".join(f"continuous({name}) ~ {' + '.join(own)}" for name, own in zip(y, terms, strict=True))
    print(f"N={n} p={p} k={k}: {described(*timed_fit({'formula': formula, 'frame': y.join(x)}))}")
    began = time.perf_counter()
    for name, own in zip(y, terms, strict=True):
        np.linalg.lstsq(x[own].assign(one=1.0), y[name], rcond=None)
    print(f"least squares for each outcome alone, with no errors: {time.perf_counter() - began:.2f} s")


def kinds(path: str = "", formula: str = KINDS) -> None:
    model = {"formula": formula, "frame": read_table(path)} if path else households(500)[0]
    print(described(*sorted((timed_fit(model, seed=seed) for seed in range(5)), key=lambda run: run[0])[2]))


def coverage(data_sets: str = "300") -> None:
    warnings.simplefilter("ignore", torchprobit.ProbitWarning)
    for table in workers, households:
        covered, converged = [], 0
        for seed in range(int(data_sets)):
            model, truth = table(1000, seed)
            ends = (result := torchprobit.fit(**model, seed=seed, device="cpu")).conf_int()
            covered.append((ends.lower < truth) & (truth < ends.upper))
            converged += result.converged
        shares = pd.DataFrame(covered).mean()
        by_kind = shares.groupby(shares.index.str.extract(r"^(sd|cor)\[")[0].fillna("coefficients").to_numpy()).mean()
        figures = ", ".join(f"{name} {share:.1%}" for name, share in by_kind.items())
        print(f"{table.__name__}: 95% intervals cover {figures}; {converged} of {data_sets} fits converged", flush=True)


if __name__ == "__main__":
    run_mode(__doc__, selection, regressions, kinds, coverage)
