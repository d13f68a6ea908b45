"""How far estimates are from those of a precise fit."""

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import squareform

from torchprobit.errors import ProbitError
from torchprobit.results.estimates import Estimates


def errors_from(reference: Estimates, names: list[str], estimates: np.ndarray) -> np.ndarray:
    """The estimates less the reference's, in its standard errors, for the parameters that have one."""
    known, first = [*reference.params.index], len(reference.terms)
    if loadings := reference._loadings:  # An oblique rotation's correlations count through the loadings.
        size = first + loadings.values.numel()
        estimates, between = np.split(estimates, [size])
        names = names[:size]
        known = known[:size]
    if names != known:
        raise ProbitError("The reference is a fit of another model: its parameters have other names.")
    # Make the factors independent, rotate them to match the reference's, and then correlate them as its are.
    if loadings:
        goal = loadings.values.numpy()
        root = np.linalg.cholesky(loadings.factor_correlations.numpy())
        estimated = estimates[first:].reshape(goal.shape)
        estimated = (
            estimated @ np.linalg.cholesky(squareform(between) + np.eye(len(root))) if len(between) else estimated
        )
        turned = estimated @ orthogonal_procrustes(estimated, goal @ root)[0] @ np.linalg.inv(root)
        estimates = np.concatenate([estimates[:first], turned.ravel(), reference.params[size:]])
    se = reference.bse.to_numpy()
    return (estimates - reference.params.to_numpy())[se > 0] / se[se > 0]


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else np.nan
