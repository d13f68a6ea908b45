"""What is recorded along the paths."""

import torch
from torch import Tensor


class Trace:
    """The first row's figures at each step, and every row's theta."""

    def __init__(self) -> None:
        self.steps: list[dict[str, Tensor]] = []
        self.thetas: dict[str, list[Tensor]] = {}

    def record(self, **figures: Tensor) -> None:
        self.steps.append({name: values[0].double().clone() for name, values in figures.items()})

    def record_theta(self, name: str, theta: Tensor, rows: Tensor) -> None:
        """Record the theta of some rows `[n]`, at first all of them. The other rows have arrived, and keep their
        values.
        """
        earlier = self.thetas.setdefault(name, [])
        earlier.append(earlier[-1].index_copy(0, rows, theta) if earlier else theta)

    def of_first_row(self) -> dict[str, Tensor]:
        """Each figure `[steps]`; a path's theta is NaN at the steps of the other paths."""
        blanks = {name: value * torch.nan for step in self.steps for name, value in step.items()}
        return {name: torch.stack([step.get(name, blank) for step in self.steps]) for name, blank in blanks.items()}

    def of_all_rows(self) -> dict[str, Tensor]:
        """`[N, steps]` for each path."""
        return {name: torch.stack(steps, dim=1) for name, steps in self.thetas.items()}
