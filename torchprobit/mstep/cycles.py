"""M steps made of Meng and Rubin's conditional maximisations: over sigma, then over beta."""

from torchprobit.errors import require_between
from torchprobit.invariance.base import Invariance
from torchprobit.model.design import SharedCovariates
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import Moments
from torchprobit.model.q_function import QFunction
from torchprobit.mstep.base import MStep

#: A guard on the cycles of `Complete`. Stopping short of the maximum still gives a valid generalised EM.
MAX_CYCLES = 200


class Conditional(MStep):
    """One cycle, which raises Q without maximising it: generalised EM."""

    def forward(
        self, observations: Observations, moments: Moments, parameters: Parameters, invariance: Invariance
    ) -> tuple[Parameters, dict[str, float]]:
        q = QFunction(observations, moments)
        updated = _cycle(q, parameters, invariance)
        return invariance.project(observations.design, updated), {"q": q(updated), "cycles": 1}


class Complete(MStep):
    """Cycles until Q is at its maximum.

    Args:
        tolerance: stop when no latent mean moves by more than this in a cycle.
    """

    def __init__(self, *, tolerance: float = 1e-6) -> None:
        super().__init__()
        require_between("tolerance", tolerance, 0)
        self.tolerance = tolerance

    def forward(
        self, observations: Observations, moments: Moments, parameters: Parameters, invariance: Invariance
    ) -> tuple[Parameters, dict[str, float]]:
        q = QFunction(observations, moments)
        design = observations.design
        cycles = 1
        if isinstance(design, SharedCovariates):  # The best beta does not depend on sigma: a closed form.
            parameters = invariance(q, parameters.with_locations(q.best_beta(parameters.sigma), 0))
        else:
            for cycles in range(1, MAX_CYCLES + 1):  # noqa: B007
                before = parameters.beta
                parameters = _cycle(q, parameters, invariance)
                if observations.total(design.means(parameters.beta - before).abs().max()) < self.tolerance:
                    break
        return invariance.project(design, parameters), {"q": q(parameters), "cycles": cycles}


def _cycle(q: QFunction, parameters: Parameters, invariance: Invariance) -> Parameters:
    updated = invariance(q, parameters)
    return updated.with_locations(q.best_beta(updated.sigma), 0)
