"""From a `result.json` or a saved fit in an earlier layout to the present document."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.coding.base import Coding, Terms
from torchprobit.data.coding.constraints import Constraints
from torchprobit.data.problem import build_problem
from torchprobit.data.specification import Specification
from torchprobit.errors import ProbitError
from torchprobit.legacy.tables import with_arrow_tables
from torchprobit.model.shards import ALONE

Document = dict[str, Any]


def migrated(document: Document) -> Document:
    document = document | {"assumptions": document.get("assumptions") or _assumptions(document)}
    if "model" in document:
        document["model"] = with_arrow_tables(document["model"])
    if "model" not in document or "covariance" in document:
        return document
    model = document["model"] = document["model"] | {"specification": {"rules": 1} | document["model"]["specification"]}
    if document["format"] == 2:  # Only the notes told which columns had a percent sign.
        notes = [re.fullmatch(r"(.+): numbers such as .*%.* are read as .*", note) for note in document["notes"]]
        model["coding"]["reading"] |= {"percent": [note[1] for note in notes if note]}
    if "covariance_root" in document:
        parts = document.pop("covariance_root")
        document["uncertainty"] = {"inner": None, "forward": parts.pop("columns"), **parts}
    elif "loadings" not in document:
        document["covariance"] = _car1(document) if model["specification"].get("own_times") else _entries(document)
    return document


def coding_learnt_again(specification: Specification, table: pd.DataFrame, terms: Terms) -> Coding:
    """The coding of a saved fit of format 1, which stored only the formula and the table."""
    problem = build_problem(frame=table, **vars(specification))
    if problem.terms != terms:
        raise ProbitError("The saved formula and table no longer give the terms that were fitted.")
    return problem.coding


def with_aliases(coding: Coding, table: pd.DataFrame) -> Coding:
    """Work out the collinear columns again, since a saved fit of format 2 says only which columns were kept."""
    if coding.aliases or coding.specification.rules > 2:
        return coding
    matrices = coding.matrices(coding.recoded(table), coding.layout(table), [None] * len(coding.equations))
    matrices, _ = coding.split(matrices, Constraints(coding.specification.fixed))
    return replace(coding, aliases=coding.identified(matrices, table, ALONE).aliases)


def _assumptions(document: Document) -> Document:
    """The first release did not store them. They are read from a saved fit's options, or from a result's notes."""
    if spec := document.get("model", {}).get("specification"):
        return {
            "sampling_weights": bool(spec["sampling_weights"]),
            "clusters": bool(spec["cluster"]),
            "dof": spec["dof"],
        }
    dof = re.search(r"Student t with (\S+) degrees", " ".join(document["notes"]))
    by_ratio = (document.get("independence") or {}).get("kind") == "likelihood_ratio"
    return {
        "sampling_weights": document["se_kind"] == "robust" and not by_ratio,
        "clusters": document["se_kind"] == "cluster",
        "dof": float(dof[1]) if dof else None,
    }


def _car1(document: Document) -> Document:
    """The covariance of a car1 fit in which each id had different times."""
    gap, correlation, _ = document["at_usual_gap"]
    times = [gap * place for place in range(len(document["outcomes"]))]
    return {"class": "CAR1", "settings": {"times": times}, "theta": [correlation]}


def _entries(document: Document) -> Document:
    """Any other covariance. Patterns were stored as sigma's slopes, or in format 1 as powers of rho."""
    model = document["model"]
    record = {name: model.get(name) for name in ("free_entries", "held_entries", "entry_slopes")}
    if powers := model.get("powers_of_rho"):
        rho = document["parameters"]["estimates"][-1]
        record["entry_slopes"] = [[power * rho ** (power - 1)] for power in powers]
    if record["entry_slopes"] is not None:
        record["entry_values"] = np.array(document["sigma"])[tuple(np.transpose(model["free_entries"]))].tolist()
    return record
