"""Maximum likelihood for multivariate probit models by sequential Monte Carlo EM."""

from torchprobit.api import fit
from torchprobit.errors import (
    BoundaryWarning,
    CollinearWarning,
    DroppedRowsWarning,
    FewClustersWarning,
    NotConvergedWarning,
    ProbitError,
    ProbitWarning,
    RidgeWarning,
    SeparationWarning,
    UnidentifiedWarning,
)
from torchprobit.results.result import Result, load
from torchprobit.truncated import box_log_prob

__all__ = [
    "BoundaryWarning",
    "CollinearWarning",
    "DroppedRowsWarning",
    "FewClustersWarning",
    "NotConvergedWarning",
    "ProbitError",
    "ProbitWarning",
    "Result",
    "RidgeWarning",
    "SeparationWarning",
    "UnidentifiedWarning",
    "box_log_prob",
    "fit",
    "load",
]
