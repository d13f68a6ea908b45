"""TensorBoard events for a fit."""

import time
from collections.abc import Mapping
from itertools import chain, islice, repeat
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchprobit.model.problem import Problem
from torchprobit.training import Callback, Estimate, State, Trainer

FIT_METRICS = ("loglik", "q", "particles", "cycles", "mc_error")
MOST_PARAMETERS = 200


class TensorBoard(Callback):
    """Logs `fit/`, `sampler/` and the parameters by iteration, `path/` by sampler step, and `final/` once."""

    def __init__(
        self, folder: Path, problem: Problem, hyperparameters: Mapping[str, str | float] | None = None
    ) -> None:
        self.writer = SummaryWriter(str(folder))
        self.problem, self.hyperparameters = problem, dict(hyperparameters or {})
        self.path_steps = 0
        self.began = time.perf_counter()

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
        # The first row's steps are numbered on through the iterations.
        for name, values in state.path.items():
            for step, value in enumerate(values, start=self.path_steps + 1):
                if value.isfinite():
                    self.writer.add_scalar(f"path/{name}", value, step)
        self.path_steps += max(map(len, state.path.values()), default=0)

    def on_end(self, trainer: Trainer, estimate: Estimate) -> None:
        final = {
            "final/loglik": estimate.loglik,
            "final/loglik_mc_se": estimate.loglik_mc_se,
            "final/iterations": estimate.iterations,
            "final/seconds": time.perf_counter() - self.began,
            "final/converged": float(estimate.converged),
        }
        # `add_hparams` would put these in a second run.
        for summary in hparams(self.hyperparameters, final):
            self.writer._get_file_writer().add_summary(summary)
        for name, value in final.items():
            self.writer.add_scalar(name, value)

    def close(self) -> None:
        self.writer.close()

    def _log_parameters(self, state: State) -> None:
        named = zip(self.problem.parameter_names(state.space), state.space.pack(state.parameters).tolist(), strict=True)
        groups = ["beta"] * len(state.parameters.beta) + ["thresholds"] * state.space.n_thresholds
        for (name, value), group in islice(zip(named, chain(groups, repeat("sigma")), strict=False), MOST_PARAMETERS):
            self.writer.add_scalar(f"{group}/{name}", value, state.iteration)
