"""A progress bar on the terminal."""

import sys

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from torchprobit.training import Callback, State, Trainer


class ProgressBar(Callback):
    """Shows the iteration and the running log-likelihood on a terminal; or if `anywhere`, also in a notebook."""

    def __init__(self, anywhere: bool = False) -> None:
        console = Console(stderr=True, force_jupyter=False)
        self.is_plain = anywhere and not console.is_terminal
        columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
        self.progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        # The stopping rule decides the number of iterations, so the bar has no total.
        self.task = self.progress.add_task("drawing the first particles", total=None)

    def on_begin(self, trainer: Trainer, state: State) -> None:
        self.progress.start()

    def on_iteration(self, trainer: Trainer, state: State) -> None:
        loglik = f", log-likelihood {state.metrics['loglik']:.2f}" if "loglik" in state.metrics else ""
        doing = "standard errors" if state.finished else f"iteration {state.iteration}{loglik}"
        self.progress.update(self.task, description=doing)
        if self.is_plain:
            print(f"\r{doing:<50}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if not self.progress.disable:
            self.progress.stop()
        elif self.is_plain:
            print(f"\r{'':<50}", end="\r", file=sys.stderr, flush=True)
