"""How sigma follows from a result's parameters, in a form that can be stored.

If theta is sigma's own entries, the record lists those. A packaged covariance is recorded by its class and settings.
A user's own pattern is recorded as sigma's entries and their slopes, which is all that prediction needs, so the fit
opens without its class. One that looks at data must be at hand again to predict.
"""

import json
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprobit.compact import Compact
from torchprobit.errors import ProbitError
from torchprobit.model import Parameters
from torchprobit.model.configured import subclasses
from torchprobit.model.covariances import AR1, CAR1, Covariance, Exchangeable, Factor, Independent
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import MOST_DENSE, Batch
from torchprobit.numerics.derivatives import slopes_of
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.options import by_caller
from torchprobit.results.loadings import Loadings
from torchprobit.results.uncertainty import Uncertainty

PACKAGED = {kind.__name__: kind for kind in (AR1, CAR1, Exchangeable, Factor, Independent)}


@dataclass(frozen=True)
class FittedSigma:
    """Attributes: `covariance`, the user's own, while the fit has not been saved and loaded."""

    record: dict[str, Any]
    n_terms: int
    n_thresholds: int
    n_outcomes: int
    covariance: Covariance | None = None

    @classmethod
    def of(cls, space: ParameterSpace, parameters: Parameters, has_one_matrix: bool) -> "FittedSigma":
        """From the space of the fit."""
        sizes = space.n_coefficients, space.n_thresholds, space.n_outcomes
        pattern = {}
        if isinstance(space, FunctionSpace):
            kind, theta = type(space.covariance), space.values(parameters).tolist()
            record = {"class": kind.__qualname__, "settings": _settings(space.covariance), "theta": theta}
            if kind in PACKAGED.values():
                return cls(record, *sizes)
            columns = None if space.columns is None else _listed(space.columns)
            record |= {"module": kind.__module__, "columns": columns, "check": _check(space, parameters)}
            if not has_one_matrix or space.n_outcomes > MOST_DENSE:
                return cls(record, *sizes, deepcopy(space.covariance))
            pattern = {"pattern": record}
        slopes = space.reported(parameters)[0].entry_slopes(parameters)
        record = {
            "free_entries": space.entries.tolist(),
            "held_entries": None if space.held is None else space.held.tolist(),
            "entry_slopes": None if slopes is None else slopes.tolist(),
        }
        values = {} if slopes is None else {"entry_values": parameters.sigma[tuple(space.entries.T)].tolist()}
        return cls(record | values | pattern, *sizes)

    @cached_property
    def space(self) -> ParameterSpace:
        """In which prediction is made."""
        if "class" not in self.record:
            return self._as_fitted
        return self._as_fitted.reported(self._as_fitted.at(on_host(self.record["theta"], torch.float64)))[0]

    def space_to_refit(self) -> ParameterSpace:
        if "pattern" in self.record:
            return replace(self, record=self.record["pattern"])._as_fitted
        if "entry_values" in self.record:
            raise ProbitError("An earlier release saved this fit without the form of its covariance. Fit it again.")
        return self._as_fitted

    @cached_property
    def _as_fitted(self) -> ParameterSpace:
        record, entries = self.record, on_host(self.record.get("free_entries", []), torch.long).view(-1, 2)
        space = ParameterSpace(self.n_terms, self.n_outcomes, entries, n_thresholds=self.n_thresholds)
        if "class" not in record:
            return replace(space, held=record["held_entries"] and on_host(record["held_entries"], torch.float64))
        space = replace((self.covariance or self._made()).space(space), n_thresholds=self.n_thresholds).with_prior()
        if record.get("columns") is not None:
            columns = on_host(np.array(record["columns"], dtype=float))
            space = space.for_groups([(Batch(self.n_outcomes, columns=columns), columns.new_ones(1))])
        point = space.at(on_host(record["theta"], torch.float64))
        if "check" in record and not np.allclose(_check(space, point), record["check"], rtol=1e-9):
            raise ProbitError(f"The class {record['class']} no longer gives the covariance that was fitted.")
        return space

    def _made(self) -> Covariance:
        name, module, settings = (self.record.get(key) for key in ("class", "module", "settings"))
        own = [kind for kind in subclasses(Covariance) if (kind.__module__, kind.__qualname__) == (module, name)]
        if (kind := PACKAGED.get(str(name)) if module is None else own[-1] if own else None) is None:
            trusting = by_caller("load the fit with trusted=True", "give --trusted")
            raise ProbitError(f"This needs the fit's covariance, {name}. Import the module {module}, or {trusting}.")
        if settings is None:
            raise ProbitError(
                f"The arguments of {name} were not numbers, text, lists or arrays, so they were not saved."
            )
        return kind(**json.loads(json.dumps(settings), object_hook=_unlisted))

    def import_class(self) -> None:
        """It runs the code of the module that the record names."""
        if module := self.record.get("module"):
            try:
                import_module(module)
            except ImportError as error:
                raise ProbitError(
                    f"The fit's covariance is from {module}, which cannot be imported: {error}"
                ) from error

    def coordinates(self, params: pd.Series) -> Tensor:
        """Of the estimates, in `space`."""
        if "entry_values" not in self.record:
            return on_host(params.to_numpy())
        return on_host(np.append(params.to_numpy()[: self.n_terms], self.record["entry_values"]))

    def by_params(self, gradient: np.ndarray) -> np.ndarray:
        """From gradients by those coordinates to those `[..., D]` by the parameters."""
        if "entry_values" not in self.record:
            return gradient
        by_terms, by_entries = np.split(gradient, [self.n_terms], axis=-1)
        return np.concatenate([by_terms, by_entries @ np.array(self.record["entry_slopes"])], axis=-1)

    def matrix(self, params: pd.Series) -> np.ndarray:
        return self.space.unpack(self.coordinates(params)).sigma.numpy()

    @default_modes()
    def errors(self, params: pd.Series, covariance: np.ndarray) -> np.ndarray:
        """Of sigma `[p, p]`, from the parameters' covariance `[D, D]`. They are zero where it is fixed."""
        space, own = self.space, covariance[self.n_terms :, self.n_terms :]
        if isinstance(space, FunctionSpace):
            slopes = slopes_of(lambda theta: space.at(theta).sigma, self.coordinates(params)[self.n_terms :]).numpy()
            return np.where(np.abs(slopes).sum(2) > 0, np.sqrt((slopes @ own * slopes).sum(2)), 0.0)
        errors, (row, column), variances = np.zeros((self.n_outcomes,) * 2), space.entries.numpy().T, own.diagonal()
        if "entry_values" in self.record:
            variances = ((slopes := np.array(self.record["entry_slopes"])) @ own * slopes).sum(1)
        errors[row, column] = errors[column, row] = np.sqrt(variances)
        return errors


class OnRequest(Compact):
    """A labelled matrix `[p, p]` that is worked out when it is first read."""

    def __init__(self, work: Callable[[], np.ndarray | float], index: list[str]) -> None:
        self.work, self.index = work, pd.Index(index)

    @cached_property
    def dense(self) -> pd.DataFrame:
        return pd.DataFrame(self.work(), self.index, self.index)


def sigma_and_errors(
    sigma: FittedSigma,
    params: pd.Series,
    outcomes: list[str],
    uncertainty: Uncertainty | None,
    loadings: Loadings | None,
) -> dict[str, Any]:
    """A result's `sigma` and `sigma_se`."""
    parts = {
        "sigma": OnRequest(partial(sigma.matrix, params.copy()), outcomes),
        "sigma_se": OnRequest(partial(_errors, sigma, params.copy(), uncertainty, loadings), outcomes),
    }
    return {name: part.dense if len(outcomes) <= MOST_DENSE else part for name, part in parts.items()}


def _errors(
    sigma: FittedSigma, params: pd.Series, uncertainty: Uncertainty | None, loadings: Loadings | None
) -> np.ndarray | float:
    if uncertainty is None:
        return np.nan
    return loadings.correlation_errors(uncertainty) if loadings else sigma.errors(params, uncertainty.of_parameters())


def _settings(covariance: Covariance) -> dict[str, Any] | None:
    def listed(value: object) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray | Tensor | pd.Series):
            return {"a tensor" if isinstance(value, Tensor) else "an array": value.tolist()}
        raise TypeError

    try:
        return json.loads(json.dumps(covariance._settings(), allow_nan=False, default=listed))
    except (TypeError, ValueError):
        return None


def _unlisted(record: dict[str, Any]) -> Any:
    if [*record] == ["a tensor"]:
        return on_host(np.array(record["a tensor"]))
    return np.array(record["an array"]) if [*record] == ["an array"] else record


def _check(space: ParameterSpace, point: Parameters) -> list[float]:
    """A few entries of sigma, by which a change to the class would show."""
    first = torch.arange(min(4, space.n_outcomes), device=space.entries.device)
    return space.structure(space.values(point), space.shown).marginal(first).dense.flatten().tolist()


def _listed(values: Tensor) -> Any:
    return np.where(values.isnan().cpu(), np.array(None), values.cpu().numpy().astype(object)).tolist()
