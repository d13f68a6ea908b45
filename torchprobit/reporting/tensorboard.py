"""TensorBoard events for a fit."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import chain, islice, repeat
from numbers import Number
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchprobit.kernels import working_clock
from torchprobit.model.parameters import Parameters
from torchprobit.model.problem import Problem
from torchprobit.model.space import ParameterSpace
from torchprobit.reporting.reference import errors_from, root_mean_square
from torchprobit.results.estimates import Estimates
from torchprobit.samplers.base import SPREAD
from torchprobit.training import Callback, Estimate, State, Trainer

FIT_METRICS = ("loglik", "carried_loglik", "q", "particles", "cycles", "step", "mc_error", "cost", "gain", "gain_left")
#: The most parameters that get a curve.
MOST_PARAMETERS = 200
#: TensorBoard opens on the first group of tags, and its table on the first five tags, in the order of their characters.
OVERVIEW = {
    "rmse": "Overview/1 rmse",
    "loglik": "Overview/2 log-likelihood",
    "ess": "Overview/3 ESS",
    "acceptance": "Overview/4 acceptance",
    "seconds": "Overview/5 seconds",
    "theta": "Overview/6 theta",
}


def _plain(value: object) -> str | float:
    """A value as TensorBoard can show it. A user's component is shown by the name of its class."""
    if isinstance(value, str | int | float):
        return value
    return str(value) if isinstance(value, Mapping | Sequence | Number | None) else type(value).__name__


def _by_percent(path: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each figure `[100]` at each hundredth of the steps, so that a sampler with 30 steps and one with 3,000 share an
    axis.

    A figure `theta` is added, which rises by 1 over each stage of the path. The spread over rows is kept only for the
    box's theta, since the other thetas end at the same value in every row.
    """
    spreads = {name for name in path if name.rpartition("_")[2] in SPREAD}
    kept = {name: path[name].cpu() for name in path if name not in spreads - {"theta_box_lowest", "theta_box_highest"}}
    stages = [values for name, values in kept.items() if name.startswith("theta_") and name not in spreads]
    if stages and "theta" not in kept:
        done = [values.nan_to_num(0.0).cummax(0).values for values in stages]
        kept["theta"] = torch.stack([(values / values[-1]).nan_to_num(0.0) for values in done]).sum(0)
    percents = torch.arange(1, 101, device="cpu")
    return {name: values[(percents * len(values) - 1) // 100] for name, values in kept.items() if len(values)}


class TensorBoard(Callback):
    """Logs `fit/`, `sampler/` and the parameters by iteration, `path/` along the first draw, and `final/` once."""

    def __init__(
        self,
        folder: Path,
        problem: Problem,
        hyperparameters: Mapping[str, object] | None = None,
        reference: Estimates | None = None,
    ) -> None:
        self.writer = SummaryWriter(str(folder))
        self.problem = problem
        self.hyperparameters = {key: _plain(value) for key, value in (hyperparameters or {}).items()}
        self.reference, self.has_path = reference, False
        self.began = working_clock()

    def on_begin(self, trainer: Trainer, state: State) -> None:
        self.has_path = any("steps" in figures for figures in state.history)  # As a resumed run may have.
        charts = {name: ["Multiline", [re.escape(OVERVIEW[name])]] for name in ("ess", "acceptance", "theta", "loglik")}
        self.writer.add_custom_scalars({"Overview": charts})
        self._log_parameters(state)

    def on_iteration(self, trainer: Trainer, state: State) -> None:
        self._log_parameters(state)
        for name, value in state.metrics.items():
            self.writer.add_scalar(f"{'fit' if name in FIT_METRICS else 'sampler'}/{name}", value, state.iteration)
        self._log_overview(state.metrics | {"seconds": working_clock() - self.began}, state.iteration)
        if state.path and not self.has_path:
            self.has_path = True
            for name, values in _by_percent(state.path).items():
                for percent, value in enumerate(values.tolist(), start=1):
                    if math.isfinite(value):
                        self.writer.add_scalar(f"path/{name}", value, percent)
                        self._log_overview({name: value} if name == "theta" else {}, percent)

    def on_end(self, trainer: Trainer, estimate: Estimate) -> None:
        final = {
            "final/loglik": estimate.loglik,
            "final/loglik_mc_se": estimate.loglik_mc_se,
            "final/iterations": estimate.iterations,
            "final/seconds": working_clock() - self.began,
            "final/converged": float(estimate.converged),
        }
        final |= self._distance("final/rmse", estimate.space, estimate.parameters)
        # TensorBoard takes the table's columns from the first description of an experiment that it meets. With none,
        # it takes those of all runs. `add_hparams` would write one, and in a second run.
        for summary in hparams(self.hyperparameters, final)[1:]:
            self.writer._get_file_writer().add_summary(summary)
        for name, value in final.items():
            self.writer.add_scalar(name, value)
        last = {name.removeprefix("final/"): value for name, value in final.items()}
        self._log_overview(last, estimate.iterations + 1)

    def close(self) -> None:
        self.writer.close()

    def _log_overview(self, figures: Mapping[str, float], step: int) -> None:
        for name in figures.keys() & OVERVIEW:
            self.writer.add_scalar(OVERVIEW[name], figures[name], step)

    def _distance(self, tag: str, space: ParameterSpace, parameters: Parameters) -> dict[str, float]:
        if self.reference is None:
            return {}
        values = space.reported_values(parameters).cpu().numpy()
        errors = errors_from(self.reference, self.problem.parameter_names(space), values)
        return {tag: root_mean_square(errors)}

    def _log_parameters(self, state: State) -> None:
        for tag, distance in self._distance("fit/distance", state.space, state.parameters).items():
            self.writer.add_scalar(tag, distance, state.iteration)
            self._log_overview({"rmse": distance}, state.iteration)
        values = state.space.reported_values(state.parameters)
        named = zip(self.problem.parameter_names(state.space), values.tolist(), strict=True)
        groups = ["beta"] * len(state.parameters.beta) + ["thresholds"] * state.space.n_thresholds
        groups += ["scales"] * state.space.n_scales
        for (name, value), group in islice(zip(named, chain(groups, repeat("sigma")), strict=False), MOST_PARAMETERS):
            self.writer.add_scalar(f"{group}/{name}", value, state.iteration)
