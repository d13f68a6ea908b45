"""The fixed point for Omega against a numerical optimiser."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchprobit.model.fixed_point import constrained_covariance
from torchprobit.model.q_function import deviance
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.seeds import seeded
from torchprobit.reporting.output import write_table

#: As the paper reports it, by dimension.
PAPER_SPEED_UP = {4: 13, 6: 40, 8: 100}


@dataclass(kw_only=True)
class FixedPoint:
    """Times the M-step's fixed point beside BFGS on finite differences. S is a noisy identity, and both start from the
    identity.
    """

    dimensions: Sequence[int] = (4, 6, 8)
    runs: int = 50

    def __call__(self, folder: Path, seed: int) -> str:
        generator = seeded(seed)
        rows = []
        for p in self.dimensions:
            draws = torch.randn(self.runs, 200, p, generator=generator, dtype=torch.float64)
            ours, theirs, gaps = np.array([_time_both(sample.T.cov()) for sample in draws]).T
            times = {"fixed point, ms": 1000 * np.median(ours), "optimiser, ms": 1000 * np.median(theirs)}
            speed_up = {"speed-up": np.median(theirs / ours), "speed-up, paper": PAPER_SPEED_UP.get(p)}
            rows.append({"p": p, **times, **speed_up, "largest difference": gaps.max()})
        return write_table(pd.DataFrame(rows), folder / "fixed_point.csv")


def _time_both(scatter: Tensor) -> tuple[float, float, float]:
    """The seconds that each takes, and the largest difference of their answers."""
    unit = torch.ones(len(scatter), dtype=torch.bool)
    space = ParameterSpace.with_unit_variances(0, unit)
    began = time.perf_counter()
    omega = constrained_covariance(scatter, unit.double().diag(), unit.diag())
    between = time.perf_counter()
    found = minimize(lambda x: min(1e6, deviance(space.unpack(torch.tensor(x)).sigma, scatter)), np.zeros(len(space)))
    ended = time.perf_counter()
    return between - began, ended - between, float((space.unpack(torch.tensor(found.x)).sigma - omega).abs().max())
