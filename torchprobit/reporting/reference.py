"""How far estimates are from those of a precise fit."""

import numpy as np
from scipy.linalg import orthogonal_procrustes

from torchprobit.errors import ProbitError
from torchprobit.results.estimates import Estimates


def errors_from(reference: Estimates, names: list[str], estimates: np.ndarray) -> np.ndarray:
    """In its standard errors, for the parameters that have one."""
    if names != list(reference.params.index):
        raise ProbitError("The reference is a fit of another model: its parameters have other names.")
    if reference._loadings:  # Turned to face the reference's.
        goal, first = reference.loadings.to_numpy(), len(reference.terms)
        own = estimates[first:].reshape(goal.shape)
        estimates = np.append(estimates[:first], own @ orthogonal_procrustes(own, goal)[0])
    se = reference.bse.to_numpy()
    return (estimates - reference.params.to_numpy())[se > 0] / se[se > 0]


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else np.nan
