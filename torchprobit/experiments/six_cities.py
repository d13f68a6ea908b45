"""The paper's two tables for the Six Cities data."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchprobit.api import fit_problem
from torchprobit.assembly import assemble
from torchprobit.data import six_cities
from torchprobit.data.problem import TableProblem, build_problem
from torchprobit.experiments.paper import TEXTS_ESS, PaperStudy
from torchprobit.inference.evaluation import evaluate
from torchprobit.inference.integrators import MonteCarlo
from torchprobit.invariance import Correlation, FirstVariance, Invariance, InvariantQ, Projected
from torchprobit.kernels import working_clock
from torchprobit.model.basis import Basis
from torchprobit.model.model import Model
from torchprobit.numerics.seeds import seeded
from torchprobit.reporting.output import write_figure, write_table
from torchprobit.results.plots import new_figure
from torchprobit.results.plots.canvas import style_of
from torchprobit.results.result import Result
from torchprobit.samplers import GHK, Sampler
from torchprobit.training import Callback, MonteCarloEM, State, Trainer

#: The paper's estimates times 1000, in the order of `Result.params`, and their exact log-likelihoods.
#: Its table prints the first column's -79 without the sign.
PAPER = {
    "linear increase": ((-1122, -79, 159, 37, 583, 522, 577, 686, 558, 626), -794.742),
    "variance reduction": ((-1123, -79, 159, 38, 583, 522, 578, 686, 558, 627), -794.740),
    "recycled": ((-1122, -78, 158, 37, 581, 523, 579, 682, 558, 625), -794.748),
    "Q": ((-1176, -84, 159, 41, 647, 592, 572, 1208, 855, 619, 1255, 715, 1001), -792.849),
    "Q-tilde": ((-1235, -113, 168, 47, 664, 622, 612, 1275, 921, 683, 1383, 802, 1146), -792.836),
    "fixed sigma_11": ((-1241, -116, 169, 48, 666, 626, 615, 1279, 927, 686, 1395, 809, 1158), -792.834),
}
#: The sampler's settings that the paper gives for these data.
SETTINGS = TEXTS_ESS | {"acceptance": 0.6}


@dataclass(kw_only=True)
class CorrelationForm(PaperStudy):
    """Fresh particles that increase linearly, the same followed by variance reduction, and recycled particles."""

    particles: int = 2000
    iterations: int = 40
    reduction_iterations: int = 10
    device: str = "auto"

    paper_settings: ClassVar[dict[str, Any]] = SETTINGS

    def __call__(self, folder: Path, seed: int) -> str:
        problem, runs, samplers = _problem(), {}, self.samplers()
        for name, first, reduction in (
            ("linear increase", 50, 0),
            ("variance reduction", 50, self.reduction_iterations),
            ("recycled", None, 0),
        ):
            method = MonteCarloEM(
                particles=self.particles,
                first_particles=first,
                reduction_iterations=reduction,
                reduction_particles=2 * self.particles if reduction else None,
                reduction="step",
                min_iterations=self.iterations,
                max_iterations=self.iterations,
            )
            for suffix, sampler in samplers.items():
                variant = copy(sampler)
                variant.recycles = sampler.recycles and first is None
                runs[name, suffix] = _fit(problem, variant, Correlation(), method, seed, self.device)
        lines = [write_table(_beside_paper(runs), folder / "six_cities.csv"), ""]
        for suffix in samplers:
            fresh, recycled = runs["linear increase", suffix][1], runs["recycled", suffix][1]
            lines.append(
                f"With {self.title(suffix)}, recycling makes the last iteration {fresh[-1] / recycled[-1]:.1f} times "
                f"as fast (the paper: 15), and all iterations {fresh.sum() / recycled.sum():.1f} times as fast as the "
                "linear increase (the paper: 5)."
            )
        return "\n".join(lines)


@dataclass(kw_only=True)
class OneVariance(PaperStudy):
    """Three ways to fit with only sigma_11 fixed, and the likelihood's profile over the intercept."""

    particles: int = 4000
    iterations: int = 60
    reduction_iterations: int = 10
    intercepts: Sequence[float] = (-1.1, -1.241, -1.6, -2.0, -3.0, -5.0)
    device: str = "auto"

    paper_settings: ClassVar[dict[str, Any]] = SETTINGS

    def __call__(self, folder: Path, seed: int) -> str:
        problem = _problem()
        method = MonteCarloEM(
            particles=self.particles,
            min_iterations=self.iterations,
            max_iterations=self.iterations,
            reduction_iterations=self.reduction_iterations,
            reduction="step",
        )
        invariances = {"Q": Projected(), "Q-tilde": InvariantQ(), "fixed sigma_11": FirstVariance()}
        runs = {
            (name, suffix): _fit(problem, sampler, invariance, method, seed, self.device)
            for name, invariance in invariances.items()
            for suffix, sampler in self.samplers().items()
        }
        point, heights = runs["Q", ""][0].params.to_numpy()[1:], []
        for intercept in self.intercepts:
            height, point = _profile(problem, intercept, point, seed)
            heights.append(height)
        figure = new_figure(8, 4)
        axes = figure.subplots()
        axes.plot(self.intercepts, heights, "-", marker=".", label="profile")
        for place, (name, (result, _)) in enumerate(runs.items(), start=1):
            axes.plot(result.params.iloc[0], result.llf, ls="", label="".join(name), **style_of(place))
        axes.set(xlabel="intercept", ylabel="log-likelihood")
        axes.ticklabel_format(useOffset=False)
        figure.legend(loc="outside right upper", frameon=False)
        write_figure(figure, folder / "ridge.png")
        profile = write_table(pd.DataFrame({"intercept": self.intercepts, "profile": heights}), folder / "ridge.csv")
        return f"{write_table(_beside_paper(runs), folder / 'one_variance.csv')}\n\n{profile}"


class _Stopwatch(Callback):
    def on_begin(self, trainer: Trainer, state: State) -> None:
        self.times = [working_clock()]

    def on_iteration(self, trainer: Trainer, state: State) -> None:
        self.times.append(working_clock())


def _problem() -> TableProblem:
    return build_problem("wheeze ~ age * smoke", six_cities(), id="child", occasion="age")


def _fit(
    problem: TableProblem, sampler: Sampler, invariance: Invariance, method: MonteCarloEM, seed: int, device: str
) -> tuple[Result, np.ndarray]:
    """The result, and the seconds that each iteration took."""
    watch = _Stopwatch()
    trainer = assemble(
        problem, sampler=sampler, invariance=invariance, method=method, start="independent", callbacks=[watch]
    )
    return fit_problem(problem, trainer, seed, device), np.diff(watch.times)


def _beside_paper(runs: dict[tuple[str, str], tuple[Result, np.ndarray]]) -> pd.DataFrame:
    columns: dict[str, list[object]] = {}
    for (name, suffix), (result, seconds) in runs.items():
        estimates = [round(1000 * value) for value in result.params]
        columns["times 1000"] = [*result.params.index, "log-likelihood", "seconds"]
        columns[name + suffix] = [*estimates, result.llf, float(seconds.sum())]
        columns.pop(f"{name}, paper", None)  # The paper's column moves behind all of ours.
        columns[f"{name}, paper"] = [*PAPER[name][0], PAPER[name][1], None]
    return pd.DataFrame(columns, dtype=object)


def _profile(problem: TableProblem, intercept: float, start: np.ndarray, seed: int) -> tuple[float, np.ndarray]:
    """The highest log-likelihood with this intercept, and the other parameters there."""
    observations = problem.observations.merge_identical_rows()
    space = FirstVariance().space(observations.design)

    def loss(others: np.ndarray) -> tuple[float, Tensor]:
        parameters = space.unpack(torch.tensor([intercept, *others], dtype=torch.float64))
        if torch.linalg.eigvalsh(parameters.sigma)[0] < 1e-3:
            return 1e6, torch.zeros(len(others))
        # The same random numbers at every point make the surface smooth.
        integrator = MonteCarlo(GHK(), 2**13, seeded(seed))
        evaluation = evaluate(Model(observations, space, Basis.identity(observations)), parameters, integrator)
        return -evaluation.loglik, -evaluation.score[1:]

    found = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-2, "maxiter": 100})
    return -float(found.fun), found.x
