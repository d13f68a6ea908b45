"""Measuring a sampler on orthants whose answers are known exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import pandas as pd
import torch

from torchprobit.errors import ProbitError, choose, require_between, require_count
from torchprobit.kernels import working_clock
from torchprobit.samplers import Sampler
from torchprobit.testing import ExactBoxes

#: The most particle coordinates that one call of a sampler is asked for.
CALL_COORDINATES = 2**25


class Orthant(NamedTuple):
    """The positive orthant, with every mean `depth` standard deviations outside it."""

    covariance: str
    p: int
    correlation: float
    depth: float

    def __str__(self) -> str:
        return f"{self.covariance}, p = {self.p}, rho = {self.correlation:g}, depth {self.depth:g}"

    def boxes(self) -> ExactBoxes:
        if choose("covariance", self.covariance, {"factor": False, "markov": True}):
            return ExactBoxes.markov([-self.depth] * self.p, self.correlation, 0, math.inf)
        require_between("A factor covariance's correlation", self.correlation, -1e-300, 1)
        return ExactBoxes.factor(-self.depth, [math.sqrt(self.correlation)] * self.p, 0, math.inf)


@dataclass(kw_only=True)
class OrthantStudy:
    """The boxes and replicates of a study of samplers.

    Attributes:
        covariances: `factor` gives every pair the correlation, and `markov` its power by their distance.
        runs: replicates, which are the rows of one call. `seconds` is that call's time for each.
        cost: `coordinates`, drawn or evaluated, or `seconds`.
    """

    covariances: Sequence[str] = ("factor", "markov")
    dimensions: Sequence[int] = (4, 16)
    correlations: Sequence[float] = (0.5, 0.9)
    depths: Sequence[float] = (0.0, 2.0)
    runs: int = 16
    cost: str = "coordinates"

    def __post_init__(self) -> None:
        require_count("runs", self.runs, least=2)
        choose("cost", self.cost, dict.fromkeys(["coordinates", "seconds"]))
        for p in listed(self.dimensions):
            require_count("A dimension", p, least=2)

    def orthants(self) -> dict[Orthant, ExactBoxes]:
        cases = product(*map(listed, (self.covariances, self.dimensions, self.correlations, self.depths)))
        return {case: case.boxes() for case in map(Orthant._make, cases)}

    @torch.no_grad()
    def measure(self, sampler: Sampler, boxes: ExactBoxes, size: int, generator: torch.Generator) -> pd.DataFrame:
        """A row for each run: its costs, its mean squared errors, its error in log P, and the sampler's own figures."""
        coordinates, parts = size * boxes.mean.shape[1], []
        for runs in torch.arange(self.runs).split(max(1, CALL_COORDINATES // coordinates)):
            target, began = boxes.repeated(len(runs)), working_clock()
            particles, diagnostics = sampler(target, size, generator)
            seconds = (working_clock() - began) / len(runs)
            first, second = boxes.errors(particles)
            if not second.isfinite().all():
                raise ProbitError("It returned particles or weights that are NaN or infinite.")
            figures = diagnostics.rows | {"ess": particles.ess(), "mean_square": first.square().mean(1)}
            figures["square"] = (figures["mean_square"] + second.square().mean((1, 2))) / 2
            figures |= {} if particles.log_prob is None else {"log_prob_error": particles.log_prob - boxes.log_prob}
            arrays = {name: values.double().numpy() for name, values in figures.items()}
            parts.append(pd.DataFrame(arrays | {"seconds": seconds, "coordinates": arrays.get("cost", coordinates)}))
        columns = ["seconds", "coordinates", "square", "mean_square", "log_prob_error", "ess", "measured_ess"]
        return pd.concat(parts, ignore_index=True).reindex(columns=columns)


def listed(value: Any) -> Sequence[Any]:
    return [value] if isinstance(value, str) or not isinstance(value, Sequence) else value
