"""SMC EM against Gibbs MCEM on the paper's simulated data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.api import fit_problem
from torchprobit.assembly import assemble
from torchprobit.data.problem import build_problem
from torchprobit.data.simulate import PAPER_BETA, simulated, simulated_sigma
from torchprobit.experiments.paper import PaperStudy
from torchprobit.reporting.output import write_table
from torchprobit.samplers import Sampler
from torchprobit.training import MonteCarloEM

FIGURES = (
    "distance from truth",
    "distance from the other",
    "least SE",
    "mean SE",
    "largest SE",
    "loglik",
    "time / SMC's",
)
#: For the paper's own draw of the data, so its log-likelihood is not comparable with another draw's.
PAPER = {
    "SMC EM, paper": (0.079, 0.007, 0.045, 0.074, 0.172, -3280.3, 1.0),
    "Gibbs MCEM, paper": (0.080, 0.007, None, None, None, -3280.4, 2.5),
}


@dataclass(kw_only=True)
class Simulation(PaperStudy):
    """Both with only sigma_11 fixed. Distances are root mean squares over the parameters."""

    n: int = 1000
    p: int = 8
    particles: int = 4000
    iterations: int = 40
    device: str = "auto"

    def __call__(self, folder: Path, seed: int) -> str:
        frame = simulated(self.n, self.p, seed)
        problem = build_problem("y ~ x1 + x2 + x3 + x4 + x5 + x6", frame, id="id", occasion="t")
        truth = np.concatenate([PAPER_BETA, simulated_sigma(self.p)[np.triu_indices(self.p)][1:]])
        method = MonteCarloEM(
            particles=self.particles,
            min_iterations=self.iterations,
            max_iterations=self.iterations,
            reduction_iterations=0,
        )
        samplers: dict[str, str | Sampler] = {f"SMC EM{suffix}": each for suffix, each in self.samplers().items()}
        parts: dict[str, Any] = {"invariance": "projected", "method": method, "start": "independent"}
        fits = {
            name: fit_problem(problem, assemble(problem, sampler=sampler, **parts), seed, self.device)
            for name, sampler in (samplers | {"Gibbs MCEM": "gibbs"}).items()
        }
        smc, gibbs = fits["SMC EM"], fits["Gibbs MCEM"]
        ours = {
            name: (
                _distance(result.params - truth),
                _distance(result.params - (smc if result is gibbs else gibbs).params),
                *result.bse.agg(["min", "mean", "max"]),
                result.llf,
                result.seconds / smc.seconds,
            )
            for name, result in fits.items()
        }
        return write_table(pd.DataFrame({"figure": FIGURES, **ours, **PAPER}), folder / "simulation.csv")


def _distance(differences: pd.Series) -> float:
    return float(np.sqrt(np.mean(differences**2)))
