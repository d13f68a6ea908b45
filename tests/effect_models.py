"""Tables with random effects, and their likelihoods by NumPy and SciPy alone."""

from functools import cache

import numpy as np
import pandas as pd
from mixed_models import box_probability
from scipy import stats
from scipy.special import logsumexp, ndtr


def grid(size, spacing=0.25, reach=6.5):
    """Nodes `[M, size]` and log weights for a mean under the standard normal, by the trapezoid rule."""
    line = np.arange(-reach, reach + spacing / 2, spacing)
    nodes = np.stack(np.meshgrid(*[line] * size, indexing="ij"), axis=-1).reshape(-1, size)
    return nodes, (stats.norm.logpdf(nodes) + np.log(spacing)).sum(1)


def covariance_of(params, group, names):
    deviations = np.array([params[f"sd[{group}: {name}]"] for name in names])
    found = np.eye(len(names))
    for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
        found[i, j] = found[j, i] = params.get(f"cor[{group}: {names[i]}, {names[j]}]", 0)
    return found * np.outer(deviations, deviations)


def by_level(labels, values):
    """The sums of `[rows, ...]`, in the labels' sorted order."""
    codes = pd.factorize(labels, sort=True)[0]
    return np.tensordot(codes == np.arange(codes.max() + 1)[:, None], values, 1)


def log_probit(y, means):
    return np.log(ndtr((2 * np.asarray(y) - 1)[:, None] * means).clip(1e-300))


def line(frame, params, outcome="y"):
    return (params[f"{outcome}: Intercept"] + params[f"{outcome}: x"] * frame["x"]).to_numpy()


def visits(sizes, seed=0, deviations=(1.0, 0.6)):
    """Groups `g` of these sizes, each with an intercept and a slope, and a latent value `z` behind `y`."""
    rng, g = np.random.default_rng(seed), np.arange(len(sizes)).repeat(sizes)
    x, (level, slope) = rng.normal(size=len(g)), rng.normal(size=(2, len(sizes)))
    z = -0.3 + deviations[0] * level[g] + (0.7 + deviations[1] * (0.4 * level + 0.9 * slope)[g]) * x
    z += rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "z": z, "y": 1 * (z > 0)}).sample(frac=1, random_state=seed)


def log_terms(frame, params, names=("Intercept",), spacing=0.25):
    """For a binary `y`: the effects `[M, q]` at a grid's nodes, and each group's log terms `[groups, M]` there."""
    nodes, log_weights = grid(len(names), spacing)
    effects = nodes @ np.linalg.cholesky(covariance_of(params, "g", names)).T
    means = line(frame, params)[:, None] + frame.assign(Intercept=1.0)[[*names]].to_numpy() @ effects.T
    return effects, by_level(frame["g"], log_probit(frame["y"], means)) + log_weights


def one_term_loglik(frame, params, names=("Intercept",), spacing=0.25):
    return logsumexp(log_terms(frame, params, names, spacing)[1], axis=1).sum()


def normal_loglik(residuals, covariance):
    root = np.linalg.cholesky(covariance)
    return stats.norm.logpdf(np.linalg.solve(root, residuals)).sum() - np.log(root.diagonal()).sum()


def same(labels):
    return 1.0 * (np.asarray(labels)[:, None] == np.asarray(labels))


def log_orthants(y, means, sigma, n_nodes=25):
    """`[n]` for binary responses and their means `[n, p]`."""
    return np.log(
        box_probability(np.where(y, -means, -np.inf), np.where(y, np.inf, -means), sigma, n_nodes).clip(1e-300)
    )


def twins(n_pairs, seed=0):
    rng, pair = np.random.default_rng(seed), np.arange(n_pairs).repeat(2)
    is_identical, shared, x = pair % 2 == 0, rng.normal(size=n_pairs)[pair], rng.normal(size=2 * n_pairs)
    genes = np.where(is_identical, shared, (shared + rng.normal(size=2 * n_pairs)) / 2**0.5)
    z = -0.4 + 0.5 * x + 1.2 * genes + rng.normal(size=n_pairs)[pair] + rng.normal(size=2 * n_pairs)
    return pd.DataFrame({"pair": pair, "zyg": np.where(is_identical, "MZ", "DZ"), "x": x, "y": 1 * (z > 0)})


#: Person, father and mother. 6 is the child of siblings, and 7 is a half-sibling of 3 and 4.
FAMILY = [(1, None, None), (2, None, None), (3, 1, 2), (4, 1, 2), (5, None, None), (6, 3, 4), (7, 1, 5), (8, 6, None)]


def relationships(family):
    """Twice the kinships, by their definition. Parents come before their children."""
    parents = {person: own for person, *own in family}

    @cache
    def kinship(one, other):
        if one is None or other is None:
            return 0.0
        if one == other:
            return (1 + kinship(*parents[one])) / 2
        return sum(kinship(min(one, other), parent) for parent in parents[max(one, other)]) / 2

    return np.array([[2 * kinship(one, other) for other in parents] for one in parents])


def families(count, family=FAMILY, seed=0):
    rng, size = np.random.default_rng(seed), len(family)
    one = pd.DataFrame(family, columns=["person", "father", "mother"], dtype=float)
    people = pd.concat([one + 10 * number for number in range(count)], ignore_index=True)
    genes = rng.multivariate_normal(np.zeros(size), relationships(family), count, method="cholesky").ravel()
    z = 0.5 * (x := rng.normal(size=count * size)) + 1.2 * genes + rng.normal(size=count * size)
    return people.assign(x=x, z=z, y=1 * (z > 0))
