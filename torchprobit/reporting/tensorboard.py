"""TensorBoard events for a fit."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain, islice, repeat
from numbers import Number
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchprobit.kernels import working_clock
from torchprobit.model.parameters import Parameters
from torchprobit.model.problem import Problem
from torchprobit.model.space import ParameterSpace
from torchprobit.reporting.reference import errors_from, root_mean_square
from torchprobit.results.estimates import Estimates
from torchprobit.training import Callback, Estimate, State, Trainer

FIT_METRICS = ("loglik", "carried_loglik", "q", "particles", "cycles", "step", "mc_error")
MOST_PARAMETERS = 200


def _plain(value: object) -> str | float:
    """A user's own part goes by its class."""
    if isinstance(value, str | int | float):
        return value
    return str(value) if isinstance(value, Mapping | Sequence | Number | None) else type(value).__name__


class TensorBoard(Callback):
    """Logs `fit/`, `sampler/` and the parameters by iteration, `path/` by sampler step, and `final/` once."""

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
        self.reference, self.path_steps = reference, 0
        self.began = working_clock()

    def on_begin(self, trainer: Trainer, state: State) -> None:
        if state.iteration:  # A resumed run numbers the sampler's steps on from the earlier one's.
            earlier = EventAccumulator(self.writer.log_dir, purge_orphaned_data=False).Reload()
            tags = [tag for tag in earlier.Tags()["scalars"] if tag.startswith("path/")]
            self.path_steps = max((earlier.Scalars(tag)[-1].step for tag in tags), default=0)
        self._log_parameters(state)

    def on_iteration(self, trainer: Trainer, state: State) -> None:
        self._log_parameters(state)
        for name, value in state.metrics.items():
            self.writer.add_scalar(f"{'fit' if name in FIT_METRICS else 'sampler'}/{name}", value, state.iteration)
        # The sampler's steps are numbered on through the iterations.
        for name, values in state.path.items():
            for step, value in enumerate(values.tolist(), start=self.path_steps + 1):
                if math.isfinite(value):
                    self.writer.add_scalar(f"path/{name}", value, step)
        self.path_steps += max(map(len, state.path.values()), default=0)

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
            if not name.endswith("_se"):  # The table opens with the first five tags in the order of their characters.
                self.writer.add_scalar(name.replace("final/", "Table/"), value)

    def close(self) -> None:
        self.writer.close()

    def _distance(self, tag: str, space: ParameterSpace, parameters: Parameters) -> dict[str, float]:
        if self.reference is None:
            return {}
        values = space.reported(parameters)[0].pack(parameters).cpu().numpy()
        errors = errors_from(self.reference, self.problem.parameter_names(space), values)
        return {tag: root_mean_square(errors)}

    def _log_parameters(self, state: State) -> None:
        for tag, distance in self._distance("fit/distance", state.space, state.parameters).items():
            self.writer.add_scalar(tag, distance, state.iteration)
        values = state.space.reported(state.parameters)[0].pack(state.parameters)
        named = zip(self.problem.parameter_names(state.space), values.tolist(), strict=True)
        groups = ["beta"] * len(state.parameters.beta) + ["thresholds"] * state.space.n_thresholds
        for (name, value), group in islice(zip(named, chain(groups, repeat("sigma")), strict=False), MOST_PARAMETERS):
            self.writer.add_scalar(f"{group}/{name}", value, state.iteration)
