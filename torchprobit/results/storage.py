"""`result.json`, and saved fits: the same document with a `model` that prediction needs. Both are strict JSON."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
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
from torchprobit.model.covariances.factor import Factor, FactorSpace, correlations
from torchprobit.model.covariances.patterns import PatternSpace, Tangent
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.blocks import Root, square_root
from torchprobit.numerics.devices import on_host
from torchprobit.results.estimates import Estimates
from torchprobit.results.fitted import Fitted
from torchprobit.results.loadings import Loadings
from torchprobit.results.statistics import Assumptions, AtUsualGap, ChiSquared
from torchprobit.results.uncertainty import Uncertainty

#: A `result.json` has the first format unless it has factors.
RESULT_FORMAT, FIT_FORMAT = 2, 3
#: With factors, a matrix over more outcomes or parameters than these is left out.
MOST_OUTCOMES, MOST_PARAMETERS = 100, 300


def to_document(result: Estimates) -> dict[str, Any]:
    rows, test = zip(result.terms, _nulled(result.params), _nulled(result.bse), strict=False), result.independence
    has_sigma = not result._loadings or len(result.sigma) <= MOST_OUTCOMES
    has_covariance = not result._loadings or (len(result.params) <= MOST_PARAMETERS and result._loadings.root)
    return {
        "format": RESULT_FORMAT if result._loadings else 1,
        "converged": result.converged,
        "n_obs": result.nobs,
        "outcomes": list(result.sigma.index),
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
        "independence": test and {**vars(test), "pvalue": test.pvalue},
        "response": result.response,
        "parameters": {
            "names": list(result.params.index),
            "estimates": _nulled(result.params),
            "covariance": _nulled(result.cov_params()) if has_covariance else None,
        },
        **({"loadings": _encode_loadings(result)} if result._loadings else {}),
        **({} if result._uncertainty is None else {"uncertainty": _encode_uncertainty(result._uncertainty)}),
        **({"at_usual_gap": _nulled(np.array(result._at_usual_gap))} if result._at_usual_gap else {}),
        "prior": result.prior,
        "diverging": result.diverging,
        "assumptions": dict(vars(result._assumptions)),
        "history": [{name: value for name, value in row.items() if np.isfinite(value)} for row in result.history],
        "notes": result.notes,
        "warnings": [{"kind": warning.kind, "message": str(warning)} for warning in result.warnings],
    }


def write(result: Estimates, path: Path, with_model: bool) -> None:
    document = to_document(result)
    if with_model and result._fitted is not None:
        document |= {"format": FIT_FORMAT, "model": _encode_model(result._fitted, result.params)}
        document |= {"covariance_root": result._loadings.record()} if result._loadings else {}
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
        if document["format"] not in range(1, 1 + (newest := FIT_FORMAT if "model" in document else RESULT_FORMAT)):
            raise ProbitError(
                f"{path} has format {document['format']}, but this release reads up to {newest}. Upgrade torchprobit."
            )
        fields = _fields(document)
    except ProbitError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise ProbitError(f"{path} is damaged, or is not a saved fit: {type(error).__name__}: {error}") from error
    if (fitted := fields["_fitted"]) and not trusted:
        spec = fitted.specification
        require_vetted(fitted.stored.equations if fitted.stored else rules_of(spec).equations([])[0], str(path))
    return fields


def _fields(document: dict[str, Any]) -> dict[str, Any]:
    names, outcomes, test = document["parameters"]["names"], document["outcomes"], document.get("independence")
    terms = [(row["outcome"], row["term"]) for row in document["coefficients"]]
    kinds = {kind.kind: kind for kind in ProbitWarning.__subclasses__()}
    loadings, covariance = _decode_loadings(document), document["parameters"]["covariance"]
    if loadings and document["sigma"] is None:
        errors = np.nan if loadings.root is None else loadings.correlation_errors()
        document = document | {"sigma": correlations(loadings.values).numpy(), "sigma_se": errors}
    return {
        **{name: document[name] for name in ("converged", "iterations", "seconds", "se_kind", "mc_error", "notes")},
        **{name: document[name] for name in ("response", "history", "prior", "diverging") if name in document},
        **{name: pd.DataFrame(document[name], outcomes, outcomes, dtype=float) for name in ("sigma", "sigma_se")},
        "params": pd.Series(document["parameters"]["estimates"], names, dtype=float),
        "llf": float(np.array(document["loglik"], dtype=float)),
        "llf_mc_se": float(np.array(document["loglik_mc_se"], dtype=float)),
        "nobs": document["n_obs"],
        "terms": terms,
        "warnings": [kinds[warning["kind"]](warning["message"]) for warning in document["warnings"]],
        "independence": test and ChiSquared(test["kind"], test["statistic"], test["df"]),
        "_covariance": None if loadings else pd.DataFrame(covariance, names, names, dtype=float),
        "_loadings": loadings,
        "_at_usual_gap": (own := document.get("at_usual_gap")) and AtUsualGap(*np.array(own, dtype=float).tolist()),
        "_assumptions": _assumptions(document),
        "_uncertainty": _decode_uncertainty(document["uncertainty"]) if "uncertainty" in document else None,
        "_fitted": _decode_model(document, terms) if "model" in document else None,
    }


def _encode_loadings(result: Estimates) -> dict[str, Any]:
    errors = result.bse.to_numpy()[len(result.terms) :].reshape(result.loadings.shape)
    return {"rotation": result._factors().rotation, "estimates": _nulled(result.loadings), "se": _nulled(errors)}


def _decode_loadings(document: dict[str, Any]) -> Loadings | None:
    if "loadings" not in document:
        return None
    values, rotation = on_host(document["loadings"]["estimates"], torch.float64), document["loadings"]["rotation"]
    if "covariance_root" in document:
        return Loadings.from_record(values, rotation, document["covariance_root"])
    own = [*(row["se"] for row in document["coefficients"]), *chain(*document["loadings"]["se"])]
    errors, root = np.array(own, dtype=float), None
    # Where some errors are missing, the rest of the matrix does not tell those of another rotation.
    if (covariance := document["parameters"]["covariance"]) is not None and not np.isnan(errors).any():
        root = Root(None, square_root(on_host(covariance, torch.float64)))
    undetermined = np.arange(len(errors))[:, None] == np.flatnonzero(np.isnan(errors))
    return Loadings(values, rotation, root, undetermined.astype(float), errors)


def _assumptions(document: dict[str, Any]) -> Assumptions:
    """The first release did not write them. Its saved fit has the options, and its `result.json` has their traces."""
    if "assumptions" in document:
        return Assumptions(**document["assumptions"])
    if spec := document.get("model", {}).get("specification"):
        return Assumptions(bool(spec["sampling_weights"]), bool(spec["cluster"]), spec["dof"])
    dof = re.search(r"Student t with (\S+) degrees", " ".join(document["notes"]))
    by_ratio = (document.get("independence") or {}).get("kind") == "likelihood_ratio"
    weighted = document["se_kind"] == "robust" and not by_ratio
    return Assumptions(weighted, document["se_kind"] == "cluster", float(dof[1]) if dof else None)


def _encode_uncertainty(uncertainty: Uncertainty) -> dict[str, Any]:
    parts = vars(uncertainty).items()
    return {
        name: None if part is None else {"shape": [*part.shape], "values": part.ravel().tolist()}
        for name, part in parts
    }


def _decode_uncertainty(document: dict[str, Any]) -> Uncertainty:
    parts = {
        name: part and np.array(part["values"], dtype=float).reshape(part["shape"]) for name, part in document.items()
    }
    return Uncertainty(**parts)


def _encode_model(fitted: Fitted, estimates: pd.Series) -> dict[str, Any]:
    specification = dict(vars(fitted.specification))
    if (levels := fitted.specification.levels) is not None:
        specification["levels"] = (
            {name: list(own) for name, own in levels.items()} if isinstance(levels, Mapping) else list(levels)
        )
    specification["fixed"] = {name: float(value) for name, value in (fitted.specification.fixed or {}).items()}
    return {
        "specification": specification,
        "n_thresholds": fitted.space.n_thresholds,
        **({} if isinstance(fitted.space, FactorSpace) else _encode_entries(fitted.space, estimates)),
        "coding": fitted.coded.coding.record(),
        "table": encode_table(fitted.table),
        "origin": fitted.origin and vars(fitted.origin),
    }


def _encode_entries(space: ParameterSpace, estimates: pd.Series) -> dict[str, Any]:
    slopes = space.entry_slopes(space.unpack(on_host(estimates.to_numpy())))
    return {
        "free_entries": space.entries.tolist(),
        "held_entries": None if space.held is None else space.held.tolist(),
        "entry_slopes": None if slopes is None else slopes.tolist(),
    }


def _decode_model(document: dict[str, Any], terms: list[tuple[str | None, str]]) -> Fitted:
    model = document["model"]
    space = replace(_decode_space(document, len(terms)), n_thresholds=model["n_thresholds"])
    spec = Specification(**{"rules": 1} | model["specification"])
    if document["format"] == 2:  # Only the notes told which columns had a percent sign.
        notes = [re.fullmatch(r"(.+): numbers such as .*%.* are read as .*", note) for note in document["notes"]]
        model["coding"]["reading"] |= {"percent": [note[1] for note in notes if note]}
    coding = coding_for(spec).from_record(spec, model["coding"]) if "coding" in model else None
    origin = Origin(**model["origin"]) if model.get("origin") else None
    return Fitted(spec, decode_table(model["table"]), space, terms, coding, origin)


def _decode_space(document: dict[str, Any], n_terms: int) -> ParameterSpace:
    model, sigma = document["model"], on_host(document["sigma"], dtype=torch.float64)
    if "loadings" in document:
        free = ParameterSpace.with_unit_variances(n_terms, torch.ones_like(sigma[0], dtype=torch.bool))
        return Factor(factors=len(document["loadings"]["estimates"][0])).space(free)
    held, values = model["held_entries"], sigma.new_tensor(document["parameters"]["estimates"][n_terms:])
    entries = on_host(model["free_entries"], dtype=torch.long).view(-1, 2)
    space = ParameterSpace(n_terms, len(sigma), entries, held=None if held is None else sigma.new_tensor(held))
    slopes = model.get("entry_slopes")
    if powers := model.get("powers_of_rho"):  # Format 1 had only these patterns.
        slopes = [[power * float(values[0]) ** (power - 1)] for power in powers]
    if slopes is None:
        return space
    return PatternSpace(**vars(space), pattern=Tangent(sigma, values, sigma.new_tensor(slopes)), zeros=values * 0)


def _nulled(values: Any) -> Any:
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
