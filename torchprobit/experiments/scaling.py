"""The SMC sampler's steps against the log probability of its box."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch

from torchprobit.errors import ProbitError
from torchprobit.experiments.paper import PaperStudy
from torchprobit.model import Target
from torchprobit.numerics.seeds import seeded
from torchprobit.reporting.output import write_csv, write_figure, write_table
from torchprobit.results.plots import new_figure
from torchprobit.results.plots.canvas import style_of, wrapped
from torchprobit.samplers import SMC, Sampler
from torchprobit.samplers.smc.paths import FIRST_DOF


@dataclass(kw_only=True)
class Scaling(PaperStudy):
    """Unit variances, one correlation of 0.9, and one cutoff for all coordinates.

    Each run's cutoff gives independent normals a log probability that is uniform between -2 and `-depth`. Steps and
    probabilities are those of the Student t while the box moves in; r0 is the probability after the first step.
    """

    dimensions: Sequence[int] = (2, 4, 8, 16)
    runs: int = 100
    particles: int = 4000
    depth: float = 60.0

    paper_settings: ClassVar[dict[str, Any]] = {}

    def __call__(self, folder: Path, seed: int) -> str:
        samplers = self.samplers()
        rows = {p: {"p": float(p)} for p in self.dimensions}
        figure, runs = new_figure(1.5 + 4.5 * len(samplers), 4), []
        panels = figure.subplots(1, len(samplers), squeeze=False)[0]
        for axes, (suffix, sampler) in zip(panels, samplers.items(), strict=True):
            generator = seeded(seed)
            for place, p in enumerate(self.dimensions):
                log_ratio, steps = np.array([self._run(sampler, p, generator) for _ in range(self.runs)]).T
                line = *np.polyfit(log_ratio, steps, 1), np.corrcoef(log_ratio, steps)[0, 1] ** 2
                rows[p] |= zip((name + suffix for name in ("slope", "offset", "R2")), line, strict=True)
                runs.append(
                    pd.DataFrame({"sampler": self.title(suffix), "p": p, "log_ratio": log_ratio, "steps": steps})
                )
                axes.plot(log_ratio, steps, ls="", markersize=3, label=f"p = {p}", **style_of(place))
            axes.set(title=wrapped(self.title(suffix)), xlabel="log(r0 / r)", ylabel="steps")
        panels[0].legend()
        write_figure(figure, folder / "scaling.png")
        write_csv(pd.concat(runs), folder / "scaling_runs.csv")
        paper = "The paper: close to linear; from p = 2 to 16 the offset grows 1.4 times, and the slope about as p."
        return f"{write_table(pd.DataFrame(rows.values()).astype({'p': int}), folder / 'scaling.csv')}\n\n{paper}"

    def _run(self, sampler: Sampler, p: int, generator: torch.Generator) -> tuple[float, int]:
        covariance = torch.eye(p)
        covariance[0, 1] = covariance[1, 0] = 0.9
        log_prob = torch.empty(1, 1, dtype=torch.float64).uniform_(-self.depth, -2, generator=generator)
        lower = -torch.special.ndtri((log_prob / p).exp()).float().expand(1, p)
        target = Target(torch.zeros(1, p), covariance, lower, torch.full((1, p), torch.inf))
        # The stages after the box's are not counted. A Student t has none, and is what those samplers start from.
        is_bridged = isinstance(sampler, SMC) and sampler.bridge
        path = sampler(replace(target, dof=FIRST_DOF) if is_bridged else target, self.particles, generator)[1].path
        if not {"log_prob", "theta_box"} <= set(path):
            raise ProbitError(f"This study counts the steps of SMC, and {type(sampler).__name__} has no such path.")
        moving_in = path["log_prob"][path["theta_box"].isfinite()]
        return float(moving_in[0] - moving_in[-1]), len(moving_in)
