"""The SMC sampler's steps against the log probability of its box."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchprobit.model import Target
from torchprobit.numerics.seeds import seeded
from torchprobit.reporting.output import write_table
from torchprobit.results.plots import new_figure
from torchprobit.samplers import SMC


@dataclass(kw_only=True)
class Scaling:
    """Unit variances, one correlation of 0.9, and one cutoff for all coordinates.

    Each run's cutoff gives independent normals a log probability that is uniform between -2 and `-depth`. Steps and
    probabilities are those of the Student t while the box moves in; r0 is the probability after the first step.
    """

    dimensions: Sequence[int] = (2, 4, 8, 16)
    runs: int = 100
    particles: int = 4000
    depth: float = 60.0

    def __call__(self, folder: Path, seed: int) -> str:
        generator = seeded(seed)
        figure, rows = new_figure(6, 4), []
        axes = figure.subplots()
        for p in self.dimensions:
            log_ratio, steps = np.array([self._run(p, generator) for _ in range(self.runs)]).T
            slope, offset = np.polyfit(log_ratio, steps, 1)
            rows.append({"p": p, "slope": slope, "offset": offset, "R2": np.corrcoef(log_ratio, steps)[0, 1] ** 2})
            axes.plot(log_ratio, steps, ".", label=f"p = {p}")
        axes.set(xlabel="log(r0 / r)", ylabel="steps")
        axes.legend()
        figure.savefig(folder / "scaling.png")
        paper = "The paper: close to linear; from p = 2 to 16 the offset grows 1.4 times, and the slope about as p."
        return f"{write_table(pd.DataFrame(rows), folder / 'scaling.csv')}\n\n{paper}"

    def _run(self, p: int, generator: torch.Generator) -> tuple[float, int]:
        covariance = torch.eye(p)
        covariance[0, 1] = covariance[1, 0] = 0.9
        log_prob = torch.empty(1, 1, dtype=torch.float64).uniform_(-self.depth, -2, generator=generator)
        lower = -torch.special.ndtri((log_prob / p).exp()).float().expand(1, p)
        target = Target(torch.zeros(1, p), covariance, lower, torch.full((1, p), torch.inf))
        path = SMC()(target, self.particles, generator)[1].path
        moving_in = path["log_prob"][path["theta_box"].isfinite()]
        return float(moving_in[0] - moving_in[-1]), len(moving_in)
