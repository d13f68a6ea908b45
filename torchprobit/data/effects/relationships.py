"""The relationships of twins, of a pedigree, and of a matrix that the user gives."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchprobit.data.names import listed
from torchprobit.data.reading.files import read_table
from torchprobit.data.values.words import MISSING, folded, label, trimmed
from torchprobit.errors import ProbitError
from torchprobit.options import option

#: A labelled matrix or its file; or one of those for each column that has one.
Relations = pd.DataFrame | str | Path | Mapping[str, pd.DataFrame | str | Path]
#: Each person's father and mother; None for one who is unknown.
Pedigree = dict[str, Sequence[str | None]]
#: The words for each kind of twins, with the share of their genes that they have in common.
ZYGOSITIES = {r"mz[mf]{0,2}|monozygo(tic|us)|identical": 1.0, r"dz([mf]{0,2}|os|ss)|dos|dizygo(tic|us)|fraternal": 0.5}
#: Beside the usual words for missing, these stand for an unknown parent unless somebody has that label.
NO_PARENT = re.compile(r"0+|-\d+|[.?*-]|na|unk|unknown|none", re.IGNORECASE)
#: The most pairs of relatives in a pedigree, which take about a gigabyte.
MOST_PAIRS = 2 * 10**7
#: As a share of the largest entry, this much asymmetry or negative eigenvalue is rounding in the file.
ROUNDING = 1e-4


def labels_of(column: pd.Series) -> np.ndarray:
    """The labels `[rows]`, with None for missing. The texts 7.0 and 7 are one label, unless the column has both."""
    codes, values = pd.factorize(column)
    texts = [trimmed(value) if isinstance(value, str) else label(value) for value in values.tolist()]
    whole = [re.sub(r"^(\d+)\.0+$", r"\1", text) if "." in text else text for text in texts]
    return np.array([*(whole if len({*whole}) == len({*texts}) else texts), None], dtype=object)[codes]


def of_twins(pairs: pd.Series, zygosities: pd.Series) -> sparse.csr_array:
    """The relationship matrix of the rows, from their pairs and zygosities."""
    codes, words = pd.factorize(zygosities)
    shares = np.array([_share_of_genes(label(word), str(zygosities.name)) for word in words])[codes]
    numbers, names = pd.factorize(pairs)
    if (sizes := np.bincount(numbers)).max() > 2:
        raise ProbitError(
            f"{pairs.name} {label(names[int(sizes.argmax())])} has {sizes.max()} rows, and twins() takes one for "
            "each twin. For triplets or repeated measures, give each person a label, and use related()."
        )
    order = np.argsort(numbers, kind="stable")
    is_pair = np.diff(numbers[order]) == 0
    first, second = order[:-1][is_pair], order[1:][is_pair]
    if (differ := shares[first] != shares[second]).any():
        raise ProbitError(
            f"The twins of {pairs.name} {label(pairs.iloc[first[differ][0]])} differ in {zygosities.name}."
        )
    half = sparse.csr_array((shares[first], (first, second)), shape=(len(pairs), len(pairs)))
    return half + half.T + _diagonal(np.ones(len(pairs)))


def _share_of_genes(word: str, column: str) -> float:
    for pattern, share in ZYGOSITIES.items():
        if re.fullmatch(pattern, re.sub(r"[\s_-]", "", folded(word))):
            return share
    raise ProbitError(f"The zygosity {word!r} in {column} is unknown. Write MZ or DZ, or leave the cell empty.")


def pedigree_of(people: pd.DataFrame) -> tuple[Pedigree, list[str]]:
    """The pedigree and notes, from columns of the person, the father and the mother. Rows with no person are
    skipped.
    """
    people = people[people.iloc[:, 0].notna()]
    persons, fathers, mothers = (labels_of(people.iloc[:, i]) for i in range(3))
    name = people.columns[0]
    notes = []
    if len(repeated := persons[pd.Index(persons).duplicated()]):
        raise ProbitError(
            f"{name} {repeated[0]} is in the pedigree more than once. Each person needs a label that no other family "
            "uses, and one row."
        )
    known = {*persons, None}
    if unknown := sorted(
        each for each in {*fathers, *mothers} - known if NO_PARENT.fullmatch(each) or folded(each) in MISSING
    ):
        fathers, mothers = (np.where(pd.Index(each).isin(unknown), np.array(None), each) for each in (fathers, mothers))
        notes.append(f"In the pedigree, a parent of {listed(unknown, 5)} is unknown.")
    if both := sorted({*fathers} & {*mothers} - known):
        raise ProbitError(
            f"In the pedigree, {both[0]} is both a father and a mother, and has no row. If that stands for an unknown "
            "parent, leave the cell empty."
        )
    if founders := sorted({*fathers, *mothers} - known):
        if len(founders) == len({*fathers, *mothers} - {None}) and any(each.lstrip("0") in known for each in founders):
            raise ProbitError(
                f"No parent is among the labels of {name}, unless leading zeros are ignored. Write them alike."
            )
        notes.append(f"{len(founders):,} parents have no row, and count as unrelated founders: {listed(founders, 5)}.")
    pedigree: Pedigree = dict(zip(persons, zip(fathers, mothers, strict=True), strict=True))
    return pedigree | dict.fromkeys(founders, (None, None)), notes


def of_pedigree(pedigree: Pedigree) -> tuple[list[str], sparse.csr_array]:
    """The people, parents first, and twice their kinships, a generation at a time (Henderson 1976)."""
    people = pd.Index([*pedigree], dtype=object)
    parents = people.get_indexer(
        pd.Index([parent for pair in pedigree.values() for parent in pair], dtype=object)
    ).reshape(-1, 2)
    founders, *later = generations = _generations(people, parents)
    order = np.concatenate(generations)
    places = order.argsort()
    matrix = _diagonal(np.ones(len(founders)))
    for generation in later:
        children, sides = np.nonzero(parents[generation] >= 0)
        of_parents = places[parents[generation[children], sides]]
        descent = sparse.csr_array(
            (np.full(len(of_parents), 0.5), (children, of_parents)), (len(generation), matrix.shape[0])
        )
        _require_few(matrix.nnz + 2 * np.diff(matrix.indptr)[of_parents].sum())
        with_earlier = descent @ matrix
        _require_few(np.bincount(of_parents, minlength=matrix.shape[0])[with_earlier.indices].sum())
        # A child's variance adds the Mendelian sampling term, which is smaller if its parents are inbred.
        among = with_earlier @ descent.T + _diagonal(1 - descent @ matrix.diagonal() / 2)
        matrix = sparse.csr_array(sparse.bmat([[matrix, with_earlier.T], [with_earlier, among]]))
    return people[order].tolist(), matrix


def _generations(people: pd.Index, parents: np.ndarray) -> list[np.ndarray]:
    """The places of each generation's people, given those of everyone's parents `[n, 2]`, with -1 for none."""
    is_placed, found = np.arange(len(people) + 1) == len(people), []
    while len(ready := np.flatnonzero(~is_placed[:-1] & is_placed[parents].all(1))):
        is_placed[ready] = True
        found.append(ready)
    if is_placed.all():
        return found
    line = [int(is_placed.argmin())]
    while line[-1] not in line[:-1]:
        line.append(next(parent for parent in parents[line[-1]] if not is_placed[parent]))
    names = people[line[line.index(line[-1]) :]]
    raise ProbitError(f"In the pedigree, {names[0]} is their own ancestor: {' is a child of '.join(names)}.")


def _require_few(n_pairs: int) -> None:
    if n_pairs > MOST_PAIRS:
        raise ProbitError(f"The pedigree has over {MOST_PAIRS:,} pairs of relatives, which is the limit.")


def _diagonal(values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(values))


def given_for(relations: Relations | None, column: str, n_related: int) -> tuple[list[str], np.ndarray]:
    """The labels and the checked matrix for this column, which is one of `n_related` inside `related()`."""
    given: Any = relations.get(column) if isinstance(relations, Mapping) else relations if n_related == 1 else None
    if given is None:
        wanted = "a labelled matrix or its file" if n_related == 1 else "a matrix for each such column, by its name"
        raise ProbitError(f"related({column}) needs {option('relations')}: {wanted}.")
    if isinstance(given, str | Path):
        table = read_table(given)
        table = read_table(given, text=[table.columns[0]]) if table.shape[1] > len(table) else table
        given = table.set_index(table.columns[0]) if table.shape[1] > len(table) else table.set_axis(table.columns)
    if not isinstance(given, pd.DataFrame):
        raise ProbitError(
            f"relations must be a DataFrame whose rows and columns are labelled, not a {type(given).__name__}."
        )
    rows, columns = (pd.Index(labels_of(each.to_series())) for each in (given.index, given.columns))
    if set(rows) != set(columns) or not (rows.is_unique and columns.is_unique):
        raise ProbitError(
            f"The matrix for related({column}) must have the same labels on its rows and columns, each once."
        )
    matrix = given.apply(pd.to_numeric, errors="coerce").to_numpy(float)[:, columns.get_indexer(rows)]
    if not (matrix.size and np.isfinite(matrix).all()):
        raise ProbitError(f"The matrix for related({column}) must have a finite number in every cell.")
    return [*rows], _semi_definite(matrix, [*rows], f"The matrix for related({column})")


def _semi_definite(matrix: np.ndarray, labels: list[str], what: str) -> np.ndarray:
    """The matrix, checked, with its diagonal increased to remove any negative eigenvalue that rounding has left."""
    rounding = ROUNDING * np.abs(matrix).max()
    if (gaps := np.abs(matrix - matrix.T)).max() > rounding:
        one, other = divmod(int(gaps.argmax()), len(matrix))
        raise ProbitError(f"{what} is not symmetric: see {labels[one]} and {labels[other]}.")
    matrix = (matrix + matrix.T) / 2
    if (least := np.linalg.eigvalsh(matrix)[0]) < -rounding * len(matrix) ** 0.5:
        raise ProbitError(f"{what} is not positive semi-definite: it has the eigenvalue {least:.3g}.")
    if not (matrix.diagonal() > 0).all():
        raise ProbitError(f"{what} gives {labels[matrix.diagonal().argmin()]} no variance.")
    return matrix - min(least, 0) * np.eye(len(matrix))
