"""Data from a known model."""

import numpy as np
import pandas as pd

from torchprobit.errors import require_count

#: The paper's eight-dimensional example: the intercept and six slopes, and the upper triangle of sigma by rows.
PAPER_BETA = (1.0, 0.3, -0.3, 0.2, -0.2, 0.1, -0.1)
PAPER_SIGMA = (
    (1.0, 0.1, 0.1, 0.1, 0.1, 0.2, 0.2, 0.4),
    (1.2, 0.1, 0.1, 0.1, 0.2, 0.3, 0.4),
    (1.2, 0.1, 0.2, 0.2, 0.3, 0.4),
    (1.1, 0.2, 0.2, 0.3, 0.5),
    (1.1, 0.2, 0.3, 0.5),
    (0.9, 0.4, 0.6),
    (0.9, 0.6),
    (0.8,),
)


def simulated_sigma(p: int) -> np.ndarray:
    """The paper's covariance `[p, p]`, or its first p rows; beyond eight, independent repeats of it."""
    upper = np.zeros((8, 8))
    upper[np.triu_indices(8)] = np.concatenate(PAPER_SIGMA)
    return np.kron(np.eye(-(-p // 8)), upper + np.triu(upper, 1).T)[:p, :p]


def simulated(n: int = 1000, p: int = 8, seed: int = 0) -> pd.DataFrame:
    """The paper's simulation for any N and p, long: `id`, `t`, `y`, and `x1` to `x6`, uniform on (-0.5, 0.5)."""
    require_count("n", n)
    require_count("p", p)
    require_count("seed", seed, least=0)
    rng = np.random.default_rng(seed)
    covariates = rng.uniform(-0.5, 0.5, (n * p, len(PAPER_BETA) - 1))
    noise = rng.standard_normal((n, p)) @ np.linalg.cholesky(simulated_sigma(p)).T
    latent = PAPER_BETA[0] + covariates @ PAPER_BETA[1:] + noise.ravel()
    columns = {"id": np.arange(n).repeat(p) + 1, "t": np.tile(np.arange(p), n) + 1, "y": (latent > 0).astype(int)}
    return pd.DataFrame(columns | {f"x{k}": column for k, column in enumerate(covariates.T, start=1)})
