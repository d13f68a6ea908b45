"""From cells to typed columns, by what each is for."""

import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchprobit.data.reading.cells import Cells
from torchprobit.data.roles import Role
from torchprobit.data.values.numbers import SAMPLE, Notation, decimal_marks, look_numeric, read_numbers
from torchprobit.data.values.words import MISSING, NO_NUMBER, SPREADSHEET_ERRORS, label, no_then_yes
from torchprobit.errors import ProbitError, unknown

Missing = str | float | Sequence[str | float] | Mapping[str, Any] | None
ABSENT = [*MISSING, *SPREADSHEET_ERRORS, "NA"]
TRUTHS = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
PLACE = re.compile("region|country|continent|nation|iso|market|geo|territory", re.IGNORECASE)
PLACES = {"EU", "EMEA", "APAC", "LATAM", "US", "UK", "GB", "FR", "ZA", "BW"}
#: The key of `DataFrame.attrs` under which `read_table` leaves, for `fit`, what it guessed.
READING = "torchprobit"


class Columns:
    """Types the columns that are asked for, and no others.

    Args:
        missing: codes that mean missing, for all columns or by column.
        text: the columns to keep as they are written.

    Attributes:
        notes: by column, what was guessed; those under "" are about the whole file.
        merged: for a column that was read as numbers, two spellings that became one.
    """

    def __init__(self, cells: Cells, decimal: str | None, missing: Missing, text: Sequence[str]) -> None:
        self.cells, self.missing, self.text = cells, missing, text
        self.names = [name or f"Unnamed: {place}" for place, name in enumerate(cells.names)]
        self.notation = Notation(decimal, cache(self._decimal_marks), cells.separator)
        self.notes: dict[str, list[str]] = {"": cells.notes}
        self.merged: dict[str, str] = {}
        for name in [*text, *(missing if isinstance(missing, Mapping) else ())]:
            if name not in self.names:
                raise unknown("column", name, self.names)

    def frame(self, roles: Mapping[str, Role]) -> pd.DataFrame:
        with ThreadPoolExecutor(pa.cpu_count()) as threads:
            columns = dict(zip(roles, threads.map(self._typed, roles, roles.values()), strict=True))
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self.cells.columns[0])), copy=False)
        frame = frame if self.cells.index is None else frame.set_axis(self.cells.index)
        shown = self.notation.shown() if self.cells.separator else set()
        options = {"decimal": self.notation.given or ("," if shown == {","} else None), "missing": self.missing}
        options = {name: value for name, value in options.items() if value is not None}
        if any(self.notes.values()) or self.merged or options:
            frame.attrs[READING] = {"notes": self.notes, "merged": self.merged, "options": options}
        return frame

    def _typed(self, name: str, role: Role) -> Any:
        if name not in self.names:
            raise unknown("column", name, self.names)
        if self.names.count(name) > 1:
            raise ProbitError(f"The header has {name!r} more than once.")
        column = self.cells.columns[place := self.names.index(name)]
        if not isinstance(column, pd.Series):
            notation = Notation(has_points=True) if place in self.cells.with_points else self.notation
            return self._from_text(name, column, role, notation)
        column = column.reset_index(drop=True)
        if pd.api.types.infer_dtype(column) == "string":
            words = pc.utf8_trim_whitespace(pa.array(column.to_numpy(object), pa.string(), from_pandas=True))
            return self._words(name, self._without(name, words, self._codes(name, role)), role)
        return self._labelled(name, self._without_codes(name, column, role), role)

    def _from_text(self, name: str, cells: pa.ChunkedArray, role: Role, notation: Notation) -> Any:
        cells = self._without(name, cells, self._codes(name, role))
        if name in self.text:
            return _blanked(cells, [""]).to_pandas()
        if Role.LABEL in role:
            return self._labels(name, cells, self._among_numbers(name, cells), role, notation)
        present = cells  # Most columns have no word for missing, and need no search for one.
        if (found := read_numbers(cells, name, notation)) is None:
            present = _blanked(cells, ABSENT)
            found = read_numbers(present, name, notation)
        if found is None and (present := self._among_numbers(name, cells)).null_count:
            found = read_numbers(present, name, notation)
        if found is None:
            return self._words(name, cells, role)
        numbers, note = found
        if role.is_only_a_name or role == Role.NONE:
            if (pair := _two_spellings(present, numbers)) and role.is_only_a_name:
                return present.to_pandas()
            self.merged.update({name: pair} if pair else {})
        self._note(name, note)
        return self._without_codes(name, pd.Series(numbers, copy=not numbers.flags.writeable), role)

    def _among_numbers(self, name: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        """Without the usual words for missing; and if the rest are numbers, without any word that is no number."""
        present = _blanked(cells, ABSENT)
        others = [
            word for word in present.unique().drop_null()[: 100 * SAMPLE].to_pylist() if NO_NUMBER.fullmatch(word)
        ]
        is_numeric = others and (rest := _blanked(present[:SAMPLE], others).drop_null()) and look_numeric(rest)
        return self._without(name, present, others) if is_numeric else present

    def _labels(self, name: str, cells: pa.Array, present: pa.Array, role: Role, notation: Notation) -> Any:
        """Ids and clusters are numbers only if nothing of their spelling is lost."""
        is_whole = pc.all(pc.match_substring_regex(present, r"^(?:0|-?[1-9]\d{0,14})(?:\.0)?$"), min_count=0).as_py()
        if is_whole or not role.is_only_a_name:
            found = read_numbers(present, name, notation)
            if found is not None and not _two_spellings(present, found[0]):
                return self._without_codes(name, pd.Series(found[0]), role)
        return present.to_pandas() if look_numeric(present[:SAMPLE].drop_null()) else self._words(name, cells, role)

    def _words(self, name: str, cells: pa.Array, role: Role) -> pd.Series:
        distinct, absent = set(cells.unique().drop_null().to_pylist()), [*MISSING, *SPREADSHEET_ERRORS]
        levels = distinct - {*absent, "NA", "-"}
        absent += ["-"] * ("+" not in distinct)
        if "NA" in distinct and Role.OUTCOME not in role and self._na_is_level(name, cells, levels):
            self._note(name, f"{name}: NA is read as a level. If it means missing, give the option missing=NA.")
        else:
            absent.append("NA")
        cells = _blanked(cells, absent)
        if Role.OUTCOME not in role and (words := sorted(distinct & set(absent) - {""})):
            self._note(name, f"{name}: {', '.join(words)} is read as missing. To keep it, give the option text={name}.")
        if levels and levels <= set(TRUTHS) and self.cells.index is None:
            return cells.to_pandas().map(TRUTHS)
        return cells.to_pandas()

    def _na_is_level(self, name: str, cells: pa.Array, levels: set[str]) -> bool:
        """As it is for Namibia or North America, unless the file writes NA for a missing number too."""
        if not levels or self.cells.marks_missing:
            return bool(levels)
        if (gaps := self._gaps)["NA"] or (len(levels) == 2 and no_then_yes(*levels)):
            return False
        is_common = 2 * (len(levels) + 1) * pc.sum(pc.equal(cells, "NA")).as_py() > len(cells)
        is_place, are_codes = bool(PLACE.search(name)), all(word.isupper() for word in levels)
        return bool(levels & PLACES) or (is_place and are_codes) or (is_common and (is_place or gaps[""]))

    @cached_property
    def _gaps(self) -> dict[str, bool]:
        """For `NA` and for an empty cell, whether some column of numbers has it."""
        gaps: set[str] = set()
        for _, sample in self._samples():
            if (numbers := _blanked(sample, ["", "NA"]).drop_null()) and look_numeric(numbers):
                gaps.update(sample.unique().to_pylist())
        return {word: word in gaps for word in ("NA", "")}

    def _decimal_marks(self) -> set[str]:
        samples = [sample for place, sample in self._samples() if place not in self.cells.with_points]
        return {mark for sample in samples for mark in decimal_marks(_blanked(sample, [*ABSENT, "-"]))}

    def _samples(self) -> Iterator[tuple[int, pa.Array]]:
        for place, column in enumerate(self.cells.columns):
            if not isinstance(column, pd.Series):
                yield place, column[: 5 * SAMPLE].combine_chunks()

    def _labelled(self, name: str, column: pd.Series, role: Role) -> Any:
        """Labels make a factor only if every value has one of its own."""
        labels, codes = (
            self.cells.labels.get(name),
            sorted(column.dropna().unique()) if name in self.cells.labels else [],
        )
        if not labels or role & (Role.LABEL | Role.NUMBER) or not (used := [code for code in codes if code in labels]):
            return column
        words = [labels[code].strip() for code in used]
        if len(set(words)) == len(codes):
            return pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), pd.Index(words), ordered=True)
        listed = ", ".join(f"{label(code)} ({word})" for code, word in list(zip(used, words, strict=True))[:4])
        self._note(name, f"{name} is read as numbers, since only some have a label: {listed}.")
        return column

    def _codes(self, name: str, role: Role) -> list[str]:
        return missing_codes(self.missing, name, role)

    def _without(self, name: str, cells: pa.Array, words: list[str]) -> pa.Array:
        blanked = _blanked(cells, words)
        self._note_missing(name, blanked.null_count - cells.null_count, words)
        return blanked

    def _without_codes(self, name: str, column: pd.Series, role: Role) -> pd.Series:
        if not (codes := self._codes(name, role)):
            return column
        marked = is_code(column, codes)
        self._note_missing(name, int(marked.sum()), codes)
        column = column.mask(marked)
        return column.cat.remove_unused_categories() if isinstance(column.dtype, pd.CategoricalDtype) else column

    def _note_missing(self, name: str, count: int, words: list[str]) -> None:
        self._note(name, f"{name}: {count} cells with {' or '.join(words)} are read as missing." if count else None)

    def _note(self, name: str, note: str | None) -> None:
        if note:
            self.notes.setdefault(name, []).append(note)


def missing_codes(missing: Missing, name: str, role: Role) -> list[str]:
    """An id of 99 is someone's id, unless its own column was given that code."""
    given = missing.get(name) if isinstance(missing, Mapping) else None if Role.ID in role else missing
    return [] if given is None else [label(code).strip() for code in np.ravel(np.array(given, dtype=object))]


def is_code(column: pd.Series, codes: list[str]) -> pd.Series:
    """Also where it was written another way, as -99.0 is."""
    return column.isin([*codes, *pd.to_numeric(pd.Series(codes), errors="coerce").dropna()])


def _blanked(cells: pa.Array, words: Sequence[str]) -> pa.Array:
    """With nulls for these words."""
    if not words or not pc.any(marked := pc.is_in(cells, pa.array(words, pa.string()))).as_py():
        return cells
    return pc.if_else(marked, None, cells)


def _two_spellings(cells: pa.ChunkedArray, numbers: np.ndarray) -> str | None:
    """Two cells that are one number, such as `1.1 and 1.10`. A column with a negative number holds no labels."""
    if (numbers < 0).any() or (pc.max(pc.binary_length(cells)).as_py() or 0) < 2:
        return None
    if len(distinct := cells.unique().drop_null()) <= pd.Series(numbers).nunique():
        return None
    values = pd.Series(numbers[pc.index_in(distinct, cells.combine_chunks()).to_numpy()], distinct.to_pylist()).dropna()
    repeated = values[values.duplicated()]
    return " and ".join(values.index[values == repeated.iloc[0]][:2]) if len(repeated) else None
