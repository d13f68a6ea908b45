"""Time fits with random effects on one thread, and compare their bias and coverage with those of Laplace's method.

Usage: benchmark_groups.py peer PACKAGE FILE FORMULA [NODES_OR_POINTS] | slopes GROUPS SIZE | crossed PEOPLE ITEMS
    | twins PAIRS TRAITS | outcomes GROUPS SIZE | laplace [DATA_SETS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from measuring import described, run_mode, timed_fit
from peers import groups_in_r

import torchprobit
from torchprobit.data import read_table
from torchprobit.data.problem import build_problem


def median_fit(formula: str, frame: pd.DataFrame, runs: int = 3) -> tuple[float, torchprobit.Result]:
    fits = [timed_fit({"formula": formula, "frame": frame}, seed=seed) for seed in range(runs)]
    seconds, result = sorted(fits, key=lambda fit: fit[0])[runs // 2]
    print(described(seconds, result), flush=True)
    return seconds, result


def peer(package: str, path: str, formula: str, effort: str = "1") -> None:
    """For pedmod the pedigree must be the formula's last term, and every row must have a response."""
    seconds, result = median_fit(formula, frame := read_table(path), runs=5)
    if package == "pedmod":
        rows = build_problem(formula, frame).observations
        frame, effects = frame.assign(family=rows.groups.numpy()), rows._effects
        blocks = [
            pd.DataFrame(effects.relationships[0].among(effects.levels[places, 0, 0]).numpy(), frame.index[places])
            for places in frame.groupby("family").indices.values()
        ]
        frame, formula = frame.join(pd.concat(blocks).add_prefix("kin")), formula.rpartition("+")[0]
    if (found := groups_in_r(package, [frame] * 3, formula, int(effort))) is None:
        sys.exit(f"{package} is not installed.")
    theirs, gap = np.median(found[:, 0]), (abs(found[0, 2:][: len(result.params)] - result.params) / result.bse).max()
    print(f"{package}: {theirs:.2f} s, {theirs / seconds:.1f} times as long, {gap:.2g} SE away")


def slopes(groups: str, size: str) -> None:
    rng, g = np.random.default_rng(0), np.arange(int(groups)).repeat(int(size))
    (x, w, noise), (level, slope) = rng.normal(size=(3, len(g))), rng.normal(size=(2, int(groups)))
    y = level[g] + (1 + slope[g] / 2) * x - w / 2 + noise > 0
    median_fit("y ~ x + w + (x | g)", pd.DataFrame({"g": g, "x": x, "w": w, "y": y}), runs=1)


def crossed(people: str, items: str) -> None:
    rng, (person, item) = np.random.default_rng(0), np.divmod(np.arange(int(people) * int(items)), int(items))
    x, noise = rng.normal(size=(2, len(item)))
    y = x + rng.normal(size=int(people))[person] + rng.normal(size=int(items))[item] + noise > 0
    median_fit("y ~ x + (1 | person) + (1 | item)", pd.DataFrame({"person": person, "item": item, "x": x, "y": y}))


def correlated(rng: np.random.Generator, n: int, p: int, rho: float) -> np.ndarray:
    return rho**0.5 * rng.normal(size=(n, 1)) + (1 - rho) ** 0.5 * rng.normal(size=(n, p))


def twins(pairs: str, traits: str) -> None:
    rng, n, p = np.random.default_rng(0), int(pairs), int(traits)
    pair, x = np.arange(n).repeat(2), rng.normal(size=2 * n)
    are_identical, shared = pair % 2 == 0, correlated(rng, n, p, 0.5)[pair]
    genes = np.where(are_identical[:, None], shared, (shared + correlated(rng, 2 * n, p, 0.5)) / 2**0.5)
    z = -0.5 + 0.3 * x[:, None] + genes + 0.7 * correlated(rng, n, p, 0.4)[pair] + correlated(rng, 2 * n, p, 0.3)
    frame = pd.DataFrame(z > 0).add_prefix("y").assign(pair=pair, x=x, kind=np.where(are_identical, "MZ", "DZ"))
    median_fit("y* ~ x + (1 | twins(pair, kind)) + (1 | pair)", frame)


def outcomes(groups: str, size: str) -> None:
    rng, g = np.random.default_rng(0), np.arange(int(groups)).repeat(int(size))
    z = (
        (x := rng.normal(size=len(g)))[:, None]
        + correlated(rng, int(groups), 2, 0.5)[g]
        + correlated(rng, len(g), 2, 0.3)
    )
    median_fit("y0 + y1 ~ x + (1 | g)", pd.DataFrame(z > 0).add_prefix("y").assign(g=g, x=x))


def laplace(data_sets: str = "500") -> None:
    """200 groups of 4, whose intercepts have a standard deviation of 2."""
    warnings.simplefilter("ignore", torchprobit.ProbitWarning)
    rng, g = np.random.default_rng(0), np.arange(200).repeat(4)
    truth, formula = np.array([-1, 0.5, 2]), "y ~ x + (1 | g)"
    tables = []
    for x, level, noise in rng.normal(size=(int(data_sets), 3, len(g))):
        tables.append(
            pd.DataFrame({"g": g, "x": x, "y": 1 * (truth[0] + truth[1] * x + truth[2] * level[g] + noise > 0)})
        )
    fits = [torchprobit.fit(formula, table, device="cpu") for table in tables]
    print(f"{sum(fit.converged for fit in fits)} of {len(fits)} converged")
    _report("exact", np.array([fit.params for fit in fits]), np.array([fit.conf_int() for fit in fits]), truth)
    if (found := groups_in_r("lme4", tables, formula, 1)) is not None:
        _report("Laplace", found[:, 2:5], found[:, 2:4, None] + 1.959964 * found[:, 5:, None] * [-1, 1], truth)


def _report(method: str, estimates: np.ndarray, ends: np.ndarray, truth: np.ndarray) -> None:
    """lme4 gives intervals only for the coefficients."""
    own, errors = truth[: ends.shape[1]], estimates.std(0) / len(estimates) ** 0.5
    coverage = ((ends[..., 0] < own) & (own < ends[..., 1])).mean(0)
    print(f"{method}: bias {(estimates.mean(0) - truth).round(3)} +- {errors.round(3)}, coverage {coverage.round(3)}")


if __name__ == "__main__":
    run_mode(__doc__, peer, slopes, crossed, twins, outcomes, laplace)
