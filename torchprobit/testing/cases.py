"""The boxes that a part is checked on, and what its particles are compared with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model import Particles, Target
from torchprobit.numerics.seeds import seeded
from torchprobit.samplers import GHK, Minimax
from torchprobit.testing.exact_boxes import ExactBoxes

#: Each box is drawn this many times, and the spread of those gives the standard errors.
REPLICATES = 64
#: The degrees of freedom of the Student t cases: heavy tails, but a finite variance.
STUDENT_DOF = 5.0


@dataclass(frozen=True)
class Case:
    """One box, R times over in the `target`, with its `exact` answers if a formula gives them."""

    name: str
    target: Target
    exact: ExactBoxes | None

    def as_student(self) -> "Case":
        """The same box with a Student t, and with a covariance for each row."""
        each = self.target.covariance.expand(REPLICATES, -1, -1).clone()
        return Case(f"{self.name}, with a Student t", replace(self.target, dof=STUDENT_DOF, covariance=each), None)

    def moments(self, particles: Particles) -> tuple[Tensor, Tensor]:
        """The first and second moments, `[R, p]` and `[R, p, p]`, of the standardised particles.

        Without an exact answer the values are first bounded, so that a Student t's moments have a finite variance.
        """
        centre, scale = self._standard
        values = (particles.values - centre) / scale
        values = values if self.exact else 3 * (values / 3).tanh()
        weighted = values * particles.log_weights.exp()[..., None]
        return weighted.sum(1).double(), (weighted.mT @ values).double()

    def truth(self, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The true moments and log probability: by formula, or else from exact draws for each replicate."""
        if self.exact is None:
            draws = Minimax()(self.target, n_particles, generator)[0]
            assert draws.log_prob is not None
            return *self.moments(draws), draws.log_prob
        scale = self._standard[1].double()
        return 0 * self.exact.mean, self.exact.covariance / scale.outer(scale), self.exact.log_prob

    @cached_property
    def _standard(self) -> tuple[Tensor, Tensor]:
        """The means and standard deviations `[p]` in the box, or about those."""
        if self.exact is None:
            mean, covariance = GHK()(self.target[:1], 1024, seeded(0))[0].mean_and_covariance()
        else:
            mean, covariance = self.exact.mean, self.exact.covariance
        return mean[0].float(), covariance[0].diagonal().sqrt().float()


def usual_cases() -> list[Case]:
    inf, ramp = math.inf, torch.linspace(-1, 1, 12)
    boxes = {
        "an orthant": ExactBoxes.factor([-0.6, 0.4, 0.3], [0.8, 0.6, -0.5], [0, -inf, 0], [inf, 0, inf]),
        "intervals": ExactBoxes.markov([0.2, -0.3, 0.5], -0.6, [0.2, -inf, -1], [1.3, inf, 0.4]),
        "a tail": ExactBoxes.markov([-1.2, -0.9], 0.7, 0, inf),
        "6 intervals": ExactBoxes.markov(ramp[::2] / 2, 0.6, [-1, -0.5, 0, -2, -1.5, 0.3], [1, 1.5, 2.5, 0.2, 0.5, 2]),
        "12 coordinates": ExactBoxes.factor(ramp / 2, 0.45 + ramp / 4, [-0.5, -inf, -1.5] * 4, [inf, 1, 1.2] * 4),
    }
    return [Case(name, box.repeated(REPLICATES), box) for name, box in boxes.items()]


def users_cases(given: ExactBoxes | Target | Sequence[ExactBoxes | Target]) -> list[Case]:
    """A case for each row of the user's boxes."""
    cases: list[Case] = []
    for boxes in given if isinstance(given, Sequence) else [given]:
        if not isinstance(boxes, ExactBoxes | Target):
            raise ProbitError(f"boxes takes ExactBoxes or a Target, or a list of them, not {boxes!r}.")
        target = boxes if isinstance(boxes, Target) else boxes.target
        for row in range(len(target)):
            exact = None if isinstance(boxes, Target) else boxes[row : row + 1]
            repeated = target[torch.full((REPLICATES,), row)].to(torch.float32)
            cases.append(Case(f"your box {len(cases) + 1}", repeated, exact))
    if not cases:
        raise ProbitError("boxes has no rows.")
    return cases
