"""SMC against Gibbs on a four-dimensional orthant."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from torchprobit.experiments.paper import PaperStudy
from torchprobit.kernels import working_clock
from torchprobit.model import Particles, Target
from torchprobit.numerics.seeds import seeded
from torchprobit.reporting.output import write_figure, write_table
from torchprobit.results.plots import new_figure
from torchprobit.results.plots.canvas import log_ticks, style_of, wrapped
from torchprobit.samplers import GHK, Gibbs, Sampler

#: A hundred times the study's particles, so that the reference's error is negligible beside theirs.
REFERENCE_PARTICLES = 2**20


@dataclass(kw_only=True)
class SmcVsGibbs(PaperStudy):
    """The error F of the second moments on the positive orthant, with mean (-1, -1, 1, 1) and equal correlations.

    Gibbs discards the first fifth of each chain. It runs at SMC's sample size, and at the size that takes SMC's time.
    """

    correlations: Sequence[float] = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
    runs: int = 100
    particles: int = 10_000
    chains: int = 20

    def __call__(self, folder: Path, seed: int) -> str:
        generator = seeded(seed)
        table = pd.DataFrame([row for rho in self.correlations for row in self._compare(rho, generator)])
        figure = new_figure(8, 4)
        axes = figure.subplots()
        for place, (name, rows) in enumerate(table.groupby("sampler", sort=False)):
            axes.plot(rows["rho"], rows["median F"], label=wrapped(name, 24), **style_of(place))
            axes.fill_between(rows["rho"], rows["lower quartile"], rows["upper quartile"], alpha=0.2)
        axes.set(xlabel="rho", ylabel="F: the median and the quartiles", yscale="log")
        log_ticks(axes.yaxis)
        figure.legend(loc="outside right upper", frameon=False)
        write_figure(figure, folder / "smc_vs_gibbs.png")
        write_table(table, folder / "smc_vs_gibbs_runs.csv")
        medians = table.pivot(index="rho", columns="sampler", values="median F").reset_index()
        paper = (
            "The paper: alike at equal size until Gibbs worsens from rho = 0.75; at equal time Gibbs has four times "
            "the sample, and SMC wins above rho = 0.85."
        )
        return f"{write_table(medians, folder / 'smc_vs_gibbs.csv')}\n\n{paper}"

    def _compare(self, rho: float, generator: torch.Generator) -> list[dict[str, object]]:
        mean = torch.tensor([-1.0, -1.0, 1.0, 1.0]).repeat(self.runs, 1)
        target = Target(mean, torch.full((4, 4), rho).fill_diagonal_(1), torch.zeros_like(mean), mean.abs() * torch.inf)
        exact = _second_moments(GHK()(target[:1], REFERENCE_PARTICLES, generator)[0])
        rows: list[dict[str, object]] = []

        def measure(name: str, sampler: Sampler, size: int) -> float:
            began = working_clock()
            moments = _second_moments(sampler(target, size, generator)[0])
            seconds = working_clock() - began
            errors = pd.Series((moments - exact).square().mean((1, 2)).sqrt().numpy(), dtype=float)
            quartiles = zip(
                ("lower quartile", "median F", "upper quartile"), errors.quantile([0.25, 0.5, 0.75]), strict=True
            )
            rows.append({"rho": rho, "sampler": name, "size": size, "seconds": seconds, **dict(quartiles)})
            return seconds

        smc_seconds, *_ = (measure(f"SMC{suffix}", each, self.particles) for suffix, each in self.samplers().items())
        gibbs_seconds = measure("Gibbs, equal size", self._gibbs(self.particles), self.particles)
        size = max(self.chains, round(self.particles * smc_seconds / gibbs_seconds))
        measure("Gibbs, equal time", self._gibbs(size), size)
        return rows

    def _gibbs(self, size: int) -> Gibbs:
        return Gibbs(chains=self.chains, burn_in=size // self.chains // 4)


def _second_moments(particles: Particles) -> Tensor:
    mean, covariance = particles.mean_and_covariance()
    return covariance + mean[:, :, None] * mean[:, None, :]
