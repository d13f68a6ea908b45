"""How sigma follows from a result's parameters, in a form that can be stored.

If theta is sigma's entries, the record lists them. A packaged covariance is recorded by its class and settings. A
user's covariance is recorded as sigma's entries and their derivatives, which is all that prediction needs, so the fit
opens without the class. Only a user's covariance that depends on the data needs its class again.
"""

import json
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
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
from torchprobit.model.covariances.confirmatory import Confirmatory
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.effect_space import EffectSpace
from torchprobit.model.effects.terms import Term
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.scales import Scales
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import MOST_DENSE, Batch
from torchprobit.numerics.derivatives import slopes_of
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.options import by_caller
from torchprobit.results.loadings import Loadings
from torchprobit.results.uncertainty import Uncertainty

PACKAGED = {kind.__name__: kind for kind in (AR1, CAR1, Confirmatory, Exchangeable, Factor, Independent)}


@dataclass(frozen=True)
class FittedSigma:
    """The `record` of a fit's covariance, from which its parameter space is rebuilt.

    `covariance` is the user's object, which is kept only until the fit is saved and loaded.
    """

    record: dict[str, Any]
    n_terms: int
    n_thresholds: int
    n_outcomes: int
    covariance: Covariance | None = None

    @classmethod
    def of(
        cls, space: ParameterSpace, parameters: Parameters, has_one_matrix: bool, scales: Scales | None
    ) -> "FittedSigma":
        """The record of a fitted space."""
        added: dict[str, Any] = (
            {} if scales is None else {"scales": {"owner": scales.owner.tolist(), "held": scales.held.tolist()}}
        )
        if isinstance(space, EffectSpace):
            added["effects"] = {"terms": [*map(asdict, space.terms)], "theta": space.values(parameters).tolist()}
            added["effects"]["is_measured"] = None if scales is None else scales.is_measured.tolist()
            residual = replace(space.residual, n_coefficients=space.n_coefficients, n_thresholds=space.n_thresholds)
            parameters, space = space.of_residual(parameters), residual
        if isinstance(space, LevelSpace):
            each = [
                cls._of_standard_scores(space.of_level(i), space.at_level(i, parameters), False)
                for i in range(len(space.spaces))
            ]
            column = space.labels[0].partition("=")[0]
            labels = [label.removeprefix(f"{column}=") for label in space.labels]
            added["levels"] = {"column": column, "labels": labels, "records": [level.record for level in each]}
            return replace(each[0], record=each[0].record | added)
        found = cls._of_standard_scores(space, parameters, has_one_matrix)
        return replace(found, record=found.record | added)

    @classmethod
    def _of_standard_scores(cls, space: ParameterSpace, parameters: Parameters, has_one_matrix: bool) -> "FittedSigma":
        sizes = space.n_coefficients, space.n_thresholds, space.n_outcomes
        pattern = {}
        if isinstance(space, FunctionSpace):
            kind = type(space.covariance)
            theta = space.values(parameters).tolist()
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

    @property
    def has_scales(self) -> bool:
        return "scales" in self.record

    @property
    def has_effects(self) -> bool:
        return "effects" in self.record

    @property
    def has_levels(self) -> bool:
        return "levels" in self.record

    @property
    def has_pattern(self) -> bool:
        return self.record.get("class") == Confirmatory.__name__ and "module" not in self.record

    @property
    def is_essential(self) -> bool:
        """Whether the record is needed to interpret a result's parameters and sigma."""
        return self.has_scales or self.has_effects or self.has_levels or self.has_pattern

    @property
    def n_scales(self) -> int:
        return len(self.record["scales"]["owner"][0]) if self.has_scales else 0

    @cached_property
    def space(self) -> ParameterSpace:
        """The parameter space in which predictions are made."""
        if not self.has_levels:
            return self.with_effects(self._of_residual)
        levels = self.record["levels"]
        scales = {"scales": self.record["scales"]} if self.has_scales else {}
        spaces = [replace(self, record=record | scales)._of_residual for record in levels["records"]]
        return LevelSpace.of(spaces, [f"{levels['column']}={label}" for label in levels["labels"]])

    def with_effects(self, residual: ParameterSpace) -> ParameterSpace:
        if not self.has_effects:
            return residual
        scales = None
        if self.has_scales:
            owner, held = (on_host(self.record["scales"][name], torch.float64) for name in ("owner", "held"))
            scales = Scales(
                ("",) * self.n_scales, on_host(self.record["effects"]["is_measured"]), owner, held, held * 0 + 1
            )
        return EffectSpace.of(residual, tuple(Term(**each) for each in self.record["effects"]["terms"]), scales)

    @cached_property
    def _of_residual(self) -> ParameterSpace:
        if "class" not in self.record:
            return self._as_fitted
        return self._as_fitted.reported(self._as_fitted.at(on_host(self.record["theta"], torch.float64)))[0]

    def space_to_refit(self) -> ParameterSpace:
        """The space in which the fit was made, without any random effects."""
        if "pattern" in self.record:
            return replace(self, record=self.record | self.record["pattern"])._as_fitted
        if "entry_values" in self.record:
            raise ProbitError("An earlier release saved this fit without the form of its covariance. Fit it again.")
        return self._as_fitted

    @cached_property
    def _as_fitted(self) -> ParameterSpace:
        record = self.record
        entries = on_host(self.record.get("free_entries", []), torch.long).view(-1, 2)
        counts: dict[str, Any] = {"n_thresholds": self.n_thresholds, "n_scales": self.n_scales}
        space = ParameterSpace(self.n_terms, self.n_outcomes, entries, **counts)
        if "class" not in record:
            return replace(space, held=record["held_entries"] and on_host(record["held_entries"], torch.float64))
        space = replace((self.covariance or self._made()).space(space), **counts).with_prior()
        if record.get("columns") is not None:
            columns = on_host(np.array(record["columns"], dtype=float))
            space = space.for_groups([(Batch(self.n_outcomes, columns=columns), columns.new_ones(1))])
        point = space.at(on_host(record["theta"], torch.float64))
        if "check" in record and not np.allclose(_check(space, point), record["check"], rtol=1e-9):
            raise ProbitError(f"The class {record['class']} no longer gives the covariance that was fitted.")
        return space

    def _made(self) -> Covariance:
        name, module, settings = (self.record.get(key) for key in ("class", "module", "settings"))
        matches = [kind for kind in subclasses(Covariance) if (kind.__module__, kind.__qualname__) == (module, name)]
        if module is None and name not in PACKAGED:
            raise ProbitError(f"This release has no covariance {name}. Upgrade torchprobit.")
        if module is not None and not matches:
            trusting = by_caller("load the fit with trusted=True", "give --trusted")
            raise ProbitError(f"This needs the fit's covariance, {name}. Import the module {module}, or {trusting}.")
        if settings is None:
            raise ProbitError(
                f"The arguments of {name} were not numbers, text, lists or arrays, so they were not saved."
            )
        kind = matches[-1] if module else PACKAGED[str(name)]
        return kind(**json.loads(json.dumps(settings), object_hook=_unlisted))

    def import_class(self) -> None:
        """Import the module that the record names, which runs its code."""
        if module := self.record.get("module"):
            try:
                import_module(module)
            except ImportError as error:
                raise ProbitError(
                    f"The fit's covariance is from {module}, which cannot be imported: {error}"
                ) from error

    def coordinates(self, params: pd.Series) -> Tensor:
        """The estimates as coordinates of `space`."""
        theta = self.record["effects"]["theta"] if self.has_effects else self.record.get("entry_values")
        return on_host(params.to_numpy() if theta is None else np.append(params.to_numpy()[: self.n_terms], theta))

    def _slopes(self, params: pd.Series) -> np.ndarray | None:
        """The derivatives of theta's coordinates by all D parameters; None if the two are the same."""
        if "entry_values" in self.record:
            return np.pad(np.array(self.record["entry_slopes"]), ((0, 0), (self.n_terms, 0)))
        if not self.has_effects:
            return None
        if "slopes" not in vars(self):
            shown = self.space.reported(self.space.unpack(self.coordinates(params)))[1]
            assert shown is not None
            by_location, by_theta = np.split(shown.numpy()[self.n_terms :], [self.n_terms], axis=1)
            sizes = np.linalg.norm(by_theta, axis=1).clip(min=1e-6)
            inverse = np.linalg.pinv(by_theta / sizes[:, None], 1e-12) / sizes
            vars(self)["slopes"] = np.hstack([-inverse @ by_location, inverse])
        return vars(self)["slopes"]

    def moved_by(self, params: pd.Series, change: np.ndarray) -> Tensor:
        """The first-order change of the coordinates that a `change` `[D]` of the parameters causes."""
        slopes = self._slopes(params)
        return on_host(change if slopes is None else np.append(change[: self.n_terms], slopes @ change))

    def is_valid(self, point: Parameters) -> bool:
        try:
            self.space.structure(self.space.values(point), self.space.shown).require_valid()
        except ProbitError:
            return False
        return True

    def by_params(self, params: pd.Series, gradient: np.ndarray) -> np.ndarray:
        """Turn gradients by the coordinates into gradients `[..., D]` by the parameters."""
        if (slopes := self._slopes(params)) is None:
            return gradient
        found = gradient[..., self.n_terms :] @ slopes
        found[..., : self.n_terms] += gradient[..., : self.n_terms]
        return found

    def matrix(self, params: pd.Series) -> np.ndarray:
        """Sigma `[p, p]`, in the units of any measured outcomes."""
        scales = self.scale_of_each(params)
        return self.space.unpack(self.coordinates(params)).sigma.numpy() * np.outer(scales, scales)

    def scale_of_each(self, params: pd.Series, level: int = 0) -> np.ndarray:
        return self._scales(params, level)[0]

    def _scales(self, params: pd.Series, level: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Each coordinate's scale `[p]`, and the derivatives `[p, S]` of their logs by the free scales."""
        record = self.record.get("scales", {"owner": [[]], "held": [1.0]})
        owner = np.array(record["owner"], dtype=float) * np.ones((self.n_outcomes, 1))
        if self.has_levels:
            owner *= np.arange(self.n_scales) % len(self.record["levels"]["labels"]) == level
        scales = record["held"] + owner @ params.to_numpy()[self.n_terms - self.n_scales : self.n_terms]
        return scales, owner / scales[:, None]

    @default_modes()
    def errors(self, params: pd.Series, covariance: np.ndarray) -> np.ndarray:
        """The standard errors of sigma `[p, p]`, from the parameters' covariance `[D, D]`. They are zero where it is
        fixed.
        """
        scales, by_scale = self._scales(params)
        first = self.n_terms - self.n_scales
        last = self.n_terms + self._of_residual.n_theta if self.has_effects or self.has_levels else len(params)
        variances, with_scales = self._of_standard_entries(params[:last], covariance[self.n_terms : last, first:last])
        by_scales = (by_scale[:, None] + by_scale) * (self.matrix(params) / np.outer(scales, scales))[..., None]
        among_scales = by_scales @ covariance[first : self.n_terms, first : self.n_terms]
        return np.sqrt(variances + (by_scales * (among_scales + 2 * with_scales)).sum(2)) * np.outer(scales, scales)

    def _of_standard_entries(self, params: pd.Series, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variances `[p, p]` of the standardised sigma's entries, and their covariances `[p, p, S]` with the
        scales.

        They come from theta's covariances `[n, S + n]` with the scales and with itself.
        """
        space = self._of_residual
        with_scales, of_theta = np.split(covariance, [self.n_scales], axis=1)
        if isinstance(space, FunctionSpace):
            slopes = slopes_of(lambda theta: space.at(theta).sigma, on_host(params.to_numpy())[self.n_terms :]).numpy()
            found = np.concatenate([(slopes @ of_theta * slopes).sum(2, keepdims=True), slopes @ with_scales], axis=2)
            found[~slopes.any(2)] = 0
            return found[..., 0], found[..., 1:]
        found = np.zeros((self.n_outcomes, self.n_outcomes, 1 + self.n_scales))
        (row, column) = space.entries.numpy().T
        variances = of_theta.diagonal()
        if "entry_values" in self.record:
            slopes = np.array(self.record["entry_slopes"])
            variances = (slopes @ of_theta * slopes).sum(1)
            with_scales = slopes @ with_scales
        found[row, column] = found[column, row] = np.column_stack([variances, with_scales])
        return found[..., 0], found[..., 1:]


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
    if loadings and not sigma.has_scales:
        return loadings.correlation_errors(uncertainty)
    return sigma.errors(params, uncertainty.of_parameters())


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
    """A few entries of sigma, which would reveal a later change to the user's class."""
    first = torch.arange(min(4, space.n_outcomes), device=space.entries.device)
    return space.structure(space.values(point), space.shown).marginal(first).dense.flatten().tolist()


def _listed(values: Tensor) -> Any:
    return np.where(values.isnan().cpu(), np.array(None), values.cpu().numpy().astype(object)).tolist()
