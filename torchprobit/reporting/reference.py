"""How far estimates are from those of a precise fit."""

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import squareform

from torchprobit.errors import ProbitError
from torchprobit.results.result import Result


def errors_from(reference: Result, names: list[str], estimates: np.ndarray) -> np.ndarray:
    """In its standard errors, for the parameters that have one."""
    if reference._loadings and reference._loadings.correlations is not None:
        reference = reference.rotated("principal")
    size, first = len(reference.params), len(reference.terms)
    if reference._loadings and names[size:] and all(name.startswith("cor[") for name in names[size:]):
        root = np.linalg.cholesky((between := squareform(estimates[size:])) + np.eye(len(between)))
        names, estimates = (
            names[:size],
            np.append(estimates[:first], estimates[first:size].reshape(-1, len(root)) @ root),
        )
    if names != list(reference.params.index):
        raise ProbitError("The reference is a fit of another model: its parameters have other names.")
    if reference._loadings:  # Turned to face the reference's.
        goal = reference.loadings.to_numpy()
        own = estimates[first:].reshape(goal.shape)
        estimates = np.append(estimates[:first], own @ orthogonal_procrustes(own, goal)[0])
    se = reference.bse.to_numpy()
    return (estimates - reference.params.to_numpy())[se > 0] / se[se > 0]


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else np.nan
