"""The data as the engine sees them: a design, a box for each response, and weights."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.design import Design
from torchprobit.model.parameters import Parameters
from torchprobit.model.target import Target


@dataclass(frozen=True)
class Observations:
    """Row j says that its latent vector lay in `lower < z <= upper`, each `[N, p]`, and counts `weights[j]` times."""

    design: Design
    lower: Tensor
    upper: Tensor
    weights: Tensor

    @classmethod
    def binary(cls, design: Design, responses: Tensor, weights: Tensor | None = None) -> "Observations":
        """From responses `[N, p]` that are 0, 1 or NaN for missing, and optional counts `[N]`."""
        device = design.covariates.device
        responses = torch.as_tensor(responses, dtype=torch.float64, device=device)
        if responses.shape != (len(design), design.n_outcomes):
            expected = [len(design), design.n_outcomes]
            raise ProbitError(f"The responses have shape {list(responses.shape)}, but the design needs {expected}.")
        if not ((responses == 0) | (responses == 1) | responses.isnan()).all():
            raise ProbitError("Binary responses must be 0, 1 or NaN for missing.")
        weights = responses.new_ones(len(design)) if weights is None else torch.as_tensor(weights).to(responses)
        if weights.shape != (len(design),) or not (weights.isfinite() & (weights >= 0)).all():
            raise ProbitError("The weights must be one finite number for each row, and none may be negative.")
        lower = torch.full_like(responses, -torch.inf).masked_fill(responses == 1, 0.0)
        upper = torch.full_like(responses, torch.inf).masked_fill(responses == 0, 0.0)
        return cls(design, lower, upper, weights)

    def __len__(self) -> int:
        return len(self.design)

    def __getitem__(self, rows: slice | Tensor) -> "Observations":
        return Observations(self.design[rows], self.lower[rows], self.upper[rows], self.weights[rows])

    def to(self, device: torch.device | str) -> "Observations":
        return Observations(self.design.to(device), *(t.to(device) for t in (self.lower, self.upper, self.weights)))

    def with_offsets(self, offsets: Tensor) -> "Observations":
        """Adding known offsets `[N, p]` to the means is moving the boxes the other way."""
        return replace(self, lower=self.lower - offsets, upper=self.upper - offsets)

    def is_scale_free(self) -> bool:
        """Whether scaling the latent vector leaves every box as it is, which offsets prevent."""
        return all(bool((edge.isinf() | (edge == 0)).all()) for edge in (self.lower, self.upper))

    def target(self, parameters: Parameters) -> Target:
        """The law of the latent vectors given the data."""
        return Target(self.design.means(parameters.beta), parameters.sigma, self.lower, self.upper)

    def balanced(self) -> "Observations":
        """The same data in few rows of like weight: identical rows merged, and the heaviest then split."""
        merged = self.merge_identical_rows()
        # The copies that a given precision needs grow with the total count.
        copies = min(4096, max(128, int(self.weights.sum()) // 128))
        return merged.split_heavy_rows(max(len(merged), copies))

    def split_heavy_rows(self, most_rows: int) -> "Observations":
        """The same data with a row of large weight as several lighter ones, about `most_rows` more at the most.

        A weight multiplies its row's Monte Carlo error. The copies give the row particles in proportion.
        """
        heaviest = max(1.0, float(self.weights.sum()) / most_rows)
        copies = (self.weights / heaviest).round().clamp(min=1).long()
        if (copies == 1).all():
            return self
        rows = torch.repeat_interleave(copies)
        return replace(self[rows], weights=(self.weights / copies)[rows])

    def merge_identical_rows(self) -> "Observations":
        """The same data with each distinct row once, and the weights added up."""
        # One number for each row is far quicker to sort than the rows, which are then compared with their neighbours.
        parts = self.design.covariates.flatten(1), self.lower, self.upper
        key = sum(
            part.atan() @ torch.arange(1, part.shape[1] + 1).to(part).square().mul(i + 1.1).sin()
            for i, part in enumerate(parts)
        )
        sorted_key, order = torch.as_tensor(key).sort(stable=True)
        tied = (sorted_key.diff().abs() < 1e-12).nonzero()[:, 0]
        same = torch.stack([(part[order[tied]] == part[order[tied + 1]]).all(1) for part in parts]).all(0)
        if not same.any():
            return self
        first = torch.ones_like(order, dtype=torch.bool).index_fill_(0, tied[same] + 1, False)
        weights = self.weights.new_zeros(int(first.sum())).index_add_(0, first.cumsum(0) - 1, self.weights[order])
        return replace(self[order[first]], weights=weights)
