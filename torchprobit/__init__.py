"""Maximum likelihood for multivariate probit models by sequential Monte Carlo EM."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torchprobit.errors import (
    BoundaryWarning,
    CollinearWarning,
    DroppedRowsWarning,
    FewClustersWarning,
    GuessWarning,
    NoExclusionWarning,
    NotConvergedWarning,
    ProbitError,
    ProbitWarning,
    RidgeWarning,
    SeparationWarning,
    SeveralMaximaWarning,
    UnidentifiedWarning,
)

if TYPE_CHECKING:
    from torchprobit.api import fit
    from torchprobit.correlations import polychoric
    from torchprobit.results.result import Result, load
    from torchprobit.results.side_by_side import compare
    from torchprobit.truncated import box_log_prob

__version__ = "0.3.0"

#: The module of each name that needs torch. Torch takes seconds to import, so each is imported on first use.
_HOMES = {
    "fit": "api",
    "polychoric": "correlations",
    "Result": "results.result",
    "load": "results.result",
    "compare": "results.side_by_side",
    "box_log_prob": "truncated",
}

__all__ = [
    "BoundaryWarning",
    "CollinearWarning",
    "DroppedRowsWarning",
    "FewClustersWarning",
    "GuessWarning",
    "NoExclusionWarning",
    "NotConvergedWarning",
    "ProbitError",
    "ProbitWarning",
    "Result",
    "RidgeWarning",
    "SeparationWarning",
    "SeveralMaximaWarning",
    "UnidentifiedWarning",
    "box_log_prob",
    "compare",
    "fit",
    "load",
    "polychoric",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
