"""A factor model's loadings in a stated rotation, and the errors of those and of the correlations."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchprobit.model.rotation import constraint_slopes, rotation_to, turns
from torchprobit.numerics.blocks import Root
from torchprobit.results.uncertainty import Uncertainty, masked


@dataclass(frozen=True)
class Loadings:
    """The loadings `[p, Q]` are the last of D parameters."""

    values: Tensor
    rotation: str

    def rotated(self, rotation: str, uncertainty: Uncertainty) -> tuple["Loadings", Uncertainty]:
        root, turn = uncertainty.root(), rotation_to(rotation, self.values)
        others, own = root.columns.tensor_split([-self.values.numel()])
        columns, blocks = torch.cat([others, (turn.T @ own.unflatten(0, self.values.shape)).flatten(0, 1)]), root.blocks
        if blocks is not None:  # Each outcome's block ends with its loadings.
            others, own = blocks.values.tensor_split([-len(turn)], dim=1)
            blocks = replace(blocks, values=torch.cat([others, turn.T @ own], dim=1))
        turned = Loadings(self.values @ turn, rotation)
        return turned, turned.constrained(Uncertainty.of_root(Root(blocks, columns), uncertainty.undetermined))

    def constrained(self, uncertainty: Uncertainty) -> Uncertainty:
        """For the directions T that only rotate, and the slopes F of the rotation's constraints, A is (F T)^-1 F."""
        spare, slopes = turns(self.values), constraint_slopes(self.rotation, self.values)
        unmoved = spare.new_zeros(len(uncertainty.undetermined) - len(spare), spare.shape[1])
        angles = torch.cat([unmoved.T, torch.linalg.pinv(slopes @ spare) @ slopes], dim=1)
        return replace(uncertainty, constraints=(torch.cat([unmoved, spare]), angles))

    def correlation_errors(self, uncertainty: Uncertainty) -> np.ndarray:
        """`[p, p]`. A correlation l_j'l_k changes by  l_k'dl_j + l_j'dl_k,  whatever the rotation."""
        root, loadings, (p, q) = uncertainty.root(), self.values, self.values.shape
        columns = root.columns[-p * q :].unflatten(0, (p, q))
        own = columns @ columns.mT
        if root.blocks is not None:
            own = own + (blocks := root.blocks.values[:, -q:]) @ blocks.mT
        halves = own.flatten(1) @ (loadings[:, :, None] * loadings[:, None]).flatten(1).T
        for a in range(q):
            for b in range(q):
                halves += (columns[:, a] * loadings[:, b, None]) @ (columns[:, b] * loadings[:, a, None]).T
        is_open = np.any(uncertainty.is_open[-p * q :].reshape(p, q), axis=1)
        errors = masked((halves + halves.T).clamp(min=0).sqrt().numpy(), is_open)
        np.fill_diagonal(errors, 0)
        return errors
