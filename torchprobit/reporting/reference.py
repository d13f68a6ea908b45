"""How far estimates are from those of a precise fit."""

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import squareform

from torchprobit.errors import ProbitError
from torchprobit.results.estimates import Estimates


def errors_from(reference: Estimates, names: list[str], estimates: np.ndarray) -> np.ndarray:
    """In its standard errors, for the parameters that have one."""
    known, first = [*reference.params.index], len(reference.terms)
    if loadings := reference._loadings:  # An oblique rotation's correlations count through the loadings.
        size = first + loadings.values.numel()
        (estimates, between), names, known = np.split(estimates, [size]), names[:size], known[:size]
    if names != known:
        raise ProbitError("The reference is a fit of another model: its parameters have other names.")
    if loadings:  # On independent factors, which are turned to face the reference's, and then on its own.
        goal, root = loadings.values.numpy(), np.linalg.cholesky(loadings.factor_correlations.numpy())
        own = estimates[first:].reshape(goal.shape)
        own = own @ np.linalg.cholesky(squareform(between) + np.eye(len(root))) if len(between) else own
        turned = own @ orthogonal_procrustes(own, goal @ root)[0] @ np.linalg.inv(root)
        estimates = np.concatenate([estimates[:first], turned.ravel(), reference.params[size:]])
    se = reference.bse.to_numpy()
    return (estimates - reference.params.to_numpy())[se > 0] / se[se > 0]


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else np.nan
