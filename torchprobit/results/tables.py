"""The columns that follow an estimate and its standard error."""

import numpy as np
from scipy.special import ndtr, ndtri

from torchprobit.errors import require_between


def wald_columns(estimate: np.ndarray, se: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
    """`z`, `p_value`, `lower` and `upper`. An effect that is zero by the model's form has z = 0."""
    require_between("alpha", alpha, 0, 1)
    z, reach = np.divide(estimate, se, out=np.zeros_like(estimate), where=se != 0), ndtri(1 - alpha / 2) * se
    return {"z": z, "p_value": 2 * ndtr(-np.abs(z)), "lower": estimate - reach, "upper": estimate + reach}
