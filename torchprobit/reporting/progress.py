"""A progress bar on the terminal."""

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from torchprobit.training import Callback, State, Trainer


class ProgressBar(Callback):
    """Shows the iteration and the running log-likelihood, and nothing where standard error is not a terminal."""

    def __init__(self) -> None:
        console = Console(stderr=True)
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

    def close(self) -> None:
        if not self.progress.disable:
            self.progress.stop()
