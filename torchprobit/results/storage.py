"""`result.json`, and saved fits: the same document with a `model` that prediction needs. Both are strict JSON."""

import json
from collections.abc import Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchprobit.atomic import write_whole
from torchprobit.data.coding import coding_for
from torchprobit.data.formulas.equations import require_vetted
from torchprobit.data.records import decode_table, encode_table, plain
from torchprobit.data.rules import rules_of
from torchprobit.data.shares import Origin
from torchprobit.data.specification import Specification
from torchprobit.errors import ProbitError, ProbitWarning
from torchprobit.filenames import FIT_FILE, RESULT_FILE
from torchprobit.legacy.fits import migrated
from torchprobit.numerics.devices import on_host
from torchprobit.results.estimates import Estimates
from torchprobit.results.fitted import Fitted
from torchprobit.results.loadings import Loadings
from torchprobit.results.sigma import FittedSigma, sigma_and_errors
from torchprobit.results.statistics import Assumptions, AtUsualGap, ChiSquared
from torchprobit.results.uncertainty import Uncertainty

#: The newest format that this release reads and writes.
FORMAT = 3
#: With factors, the covariance of more parameters than these is left out of `result.json`.
MOST_PARAMETERS = 300


def to_document(result: Estimates) -> dict[str, Any]:
    """The contents of `result.json`."""
    rows = zip(result.terms, _nulled(result.params), _nulled(result.bse), strict=False)
    loadings, uncertainty, gap = result._loadings, result._uncertainty, result._at_usual_gap
    has_sigma = isinstance(vars(result)["sigma"], pd.DataFrame)
    has_covariance = not loadings or (len(result.params) <= MOST_PARAMETERS and uncertainty)
    has_uncertainty = not loadings and uncertainty and uncertainty.inner is not None and not uncertainty.is_plain
    needs_record = bool(result._sigma and result._sigma.is_essential) or not (has_sigma or loadings)
    return {
        "format": _earliest_format(result, needs_record),
        "converged": result.converged,
        "n_obs": result.nobs,
        "outcomes": list(result._outcomes),
        "iterations": result.iterations,
        "seconds": result.seconds,
        "coefficients": [
            {"outcome": outcome, "term": term, "estimate": estimate, "se": se} for (outcome, term), estimate, se in rows
        ],
        "sigma": _nulled(result.sigma) if has_sigma else None,
        "sigma_se": _nulled(result.sigma_se) if has_sigma else None,
        "se_kind": result.se_kind,
        "mc_error": result.mc_error,
        "loglik": _nulled(result.llf),
        "loglik_mc_se": _nulled(result.llf_mc_se),
        "aic": _nulled(result.aic),
        "bic": _nulled(result.bic),
        "independence": result.independence and _encode_test(result.independence),
        "response": result.response,
        **({"kinds": result._kinds} if result._kinds else {}),
        "parameters": {
            "names": list(result.params.index),
            "estimates": _nulled(result.params),
            "covariance": _nulled(result.cov_params()) if has_covariance else None,
        },
        **({"loadings": _encode_loadings(result)} if result._loadings else {}),
        **({"covariance": result._sigma.record} if result._sigma and needs_record else {}),
        **({"uncertainty": result._spread().record()} if has_uncertainty else {}),
        **({"at_usual_gap": _nulled(np.array(gap[: 3 + (gap.unit != 1)]))} if gap else {}),
        "prior": result.prior,
        "diverging": result.diverging,
        "assumptions": dict(vars(result._assumptions)),
        "history": [{name: value for name, value in row.items() if np.isfinite(value)} for row in result.history],
        **({"environment": result.environment} if result.environment else {}),
        "notes": result.notes,
        "warnings": [{"kind": warning.kind, "message": str(warning)} for warning in result.warnings],
    }


def _earliest_format(result: Estimates, needs_record: bool) -> int:
    """A result is written in the earliest format that can hold it, so that earlier releases can read it too."""
    loadings, gap = result._loadings, result._at_usual_gap
    if needs_record or (loadings and loadings.correlations is not None) or (gap and gap.unit != 1):
        return FORMAT
    return 2 if loadings else 1


def write(result: Estimates, path: Path, with_model: bool) -> None:
    document = to_document(result)
    if with_model and result._fitted is not None and result._sigma is not None:
        document |= {"format": FORMAT, "model": _encode_model(result._fitted, result._sigma)}
        document |= (
            {"uncertainty": result._spread().record()} if result._loadings else {"covariance": result._sigma.record}
        )
    dump = partial(json.dumps, allow_nan=False, default=plain)
    if result._loadings:  # A line for each key, where there would be millions.
        text = "{\n" + ",\n".join(f" {dump(key)}: {dump(value)}" for key, value in document.items()) + "\n}"
    else:
        text = dump(document, indent=1)
    write_whole(path, f"{text}\n".encode())


def write_run(result: Estimates, folder: Path) -> None:
    """`result.json` comes last, so a folder that has it is complete."""
    write(result, folder / FIT_FILE, with_model=True)
    write(result, folder / RESULT_FILE, with_model=False)


def read(path: Path, trusted: bool) -> dict[str, Any]:
    """A Result's fields, from a saved fit, a run's folder or its `result.json`."""
    if path.is_dir():
        path = path / (FIT_FILE if (path / FIT_FILE).exists() else RESULT_FILE)
    if not path.is_file():
        raise ProbitError(f"There is no saved fit at {path}.")
    try:
        document = json.loads(path.read_bytes())
        if document["format"] not in range(1, 1 + FORMAT):
            raise ProbitError(
                f"{path} has format {document['format']}, but this release reads up to {FORMAT}. Upgrade torchprobit."
            )
        fields = _fields(migrated(document))
    except ProbitError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise ProbitError(f"{path} is damaged, or is not a saved fit: {type(error).__name__}: {error}") from error
    if (fitted := fields["_fitted"]) and not trusted:
        spec = fitted.specification
        require_vetted(fitted.stored.equations if fitted.stored else rules_of(spec).equations([])[0], str(path))
    if trusted and fields["_sigma"]:
        fields["_sigma"].import_class()
    return fields


def _fields(document: dict[str, Any]) -> dict[str, Any]:
    names = document["parameters"]["names"]
    test = document.get("independence")
    terms = [(row["outcome"], row["term"]) for row in document["coefficients"]]
    kinds = {kind.kind: kind for kind in ProbitWarning.__subclasses__()}
    params = pd.Series(document["parameters"]["estimates"], names, dtype=float)
    listed = document["parameters"]["covariance"]
    covariance = None if listed is None else np.array(listed, dtype=float)
    loadings, record = None, document.get("covariance")
    uncertainty = Uncertainty.from_record(document["uncertainty"]) if "uncertainty" in document else None
    if document.get("loadings") is None:
        assert covariance is not None
        errors = np.sqrt(covariance.diagonal())
        uncertainty = uncertainty or Uncertainty.plain(covariance)
    else:
        loadings, errors = _decode_loadings(document)
        settings = {"factors": loadings.values.shape[1]}
        theta = loadings.on_independent_factors.flatten().tolist()
        record = (record or {}) | {"class": "Factor", "settings": settings, "theta": theta}
        # Where some errors are missing, the rest of the matrix does not give those of another rotation.
        is_complete = loadings.correlations is None and not np.isnan(errors).any()
        if uncertainty is None and covariance is not None and is_complete:
            uncertainty = Uncertainty.of_root(Uncertainty.plain(covariance).root(), np.zeros((len(errors), 0)))
        uncertainty = uncertainty and loadings.constrained(uncertainty)
    n_thresholds = document.get("model", {}).get("n_thresholds", 0)
    sigma = FittedSigma(record, len(terms), n_thresholds, len(document["outcomes"])) if record else None
    return {
        **{name: document[name] for name in ("converged", "iterations", "seconds", "se_kind", "mc_error", "notes")},
        **{
            name: document[name]
            for name in ("response", "history", "prior", "diverging", "environment")
            if name in document
        },
        **_sigma_and_errors(document, sigma, params, uncertainty, loadings),
        "params": params,
        "llf": float(np.array(document["loglik"], dtype=float)),
        "llf_mc_se": float(np.array(document["loglik_mc_se"], dtype=float)),
        "nobs": document["n_obs"],
        "terms": terms,
        "warnings": [kinds[warning["kind"]](warning["message"]) for warning in document["warnings"]],
        "independence": test and ChiSquared(test["kind"], test["statistic"], test["df"], test.get("one_sided", False)),
        "_kinds": document.get("kinds", {}),
        "_errors": errors,
        "_covariance": covariance,
        "_sigma": sigma,
        "_loadings": loadings,
        "_at_usual_gap": (gap := document.get("at_usual_gap")) and AtUsualGap(*np.array(gap, dtype=float).tolist()),
        "_assumptions": Assumptions(**document["assumptions"]),
        "_uncertainty": uncertainty,
        "_fitted": _decode_model(document, terms) if "model" in document else None,
    }


def _sigma_and_errors(
    document: dict[str, Any],
    sigma: FittedSigma | None,
    params: pd.Series,
    uncertainty: Uncertainty | None,
    loadings: Loadings | None,
) -> dict[str, Any]:
    """`sigma` and `sigma_se`, as stored; or worked out from the parameters if they were too large to store."""
    outcomes = document["outcomes"]
    if sigma is None or document["sigma"] is not None:
        return {name: pd.DataFrame(document[name], outcomes, outcomes, dtype=float) for name in ("sigma", "sigma_se")}
    if loadings and loadings.correlations is not None:
        if uncertainty:
            loadings, uncertainty = loadings.orthogonal(uncertainty)
        else:
            loadings = Loadings(loadings.on_independent_factors, "")
    if loadings:
        params = loadings.params(params[: sigma.n_terms], outcomes)
    return sigma_and_errors(sigma, params, outcomes, uncertainty, loadings)


def _encode_test(test: ChiSquared) -> dict[str, Any]:
    side = {"one_sided": True} if test.one_sided else {}
    return {"kind": test.kind, "statistic": test.statistic, "df": test.df, "pvalue": test.pvalue, **side}


def _encode_loadings(result: Estimates) -> dict[str, Any]:
    loadings = result._factors()
    errors, others = np.split(result.bse.to_numpy()[len(result.terms) :], [loadings.values.numel()])
    found = {
        "rotation": loadings.rotation,
        "estimates": _nulled(loadings.values.numpy()),
        "se": _nulled(errors.reshape(loadings.values.shape)),
    }
    if loadings.correlations is None:
        return found
    return found | {"correlations": loadings.correlations.tolist(), "correlations_se": _nulled(others)}


def _decode_loadings(document: dict[str, Any]) -> tuple[Loadings, np.ndarray]:
    """The loadings, and the standard errors of all the parameters."""
    stored = document["loadings"]
    correlations = on_host(stored["correlations"], torch.float64) if "correlations" in stored else None
    loadings = Loadings(on_host(stored["estimates"], torch.float64), stored["rotation"], correlations)
    errors = chain((row["se"] for row in document["coefficients"]), *stored["se"], stored.get("correlations_se", ()))
    return loadings, np.array([*errors], dtype=float)


def _encode_model(fitted: Fitted, sigma: FittedSigma) -> dict[str, Any]:
    specification = dict(vars(fitted.specification))
    if (levels := fitted.specification.levels) is not None:
        specification["levels"] = (
            {name: list(order) for name, order in levels.items()} if isinstance(levels, Mapping) else list(levels)
        )
    specification["fixed"] = {name: float(value) for name, value in (fitted.specification.fixed or {}).items()}
    return {
        "specification": specification,
        "n_thresholds": sigma.n_thresholds,
        "coding": fitted.coded.coding.record(),
        "table": encode_table(fitted.table),
        "origin": fitted.origin and vars(fitted.origin),
    }


def _decode_model(document: dict[str, Any], terms: list[tuple[str | None, str]]) -> Fitted:
    model = document["model"]
    spec = Specification(**model["specification"])
    coding = coding_for(spec).from_record(spec, model["coding"]) if "coding" in model else None
    origin = Origin(**model["origin"]) if model.get("origin") else None
    return Fitted(spec, decode_table(model["table"]), terms, coding, origin)


def _nulled(values: Any) -> Any:
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
