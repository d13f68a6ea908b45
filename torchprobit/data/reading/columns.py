"""From cells to typed columns, by what each is for."""

import re
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchprobit.data.names import require_name
from torchprobit.data.reading import missing
from torchprobit.data.reading.cells import HEAD, Cells, blanked
from torchprobit.data.reading.missing_words import MissingWords
from torchprobit.data.reading.request import Options, Request
from torchprobit.data.reading.value_labels import labelled, texts_of
from torchprobit.data.roles import Role
from torchprobit.data.values.numbers import (
    SAMPLE,
    Notation,
    decimal_marks,
    doubts_of_padding,
    look_numeric,
    read_numbers,
)
from torchprobit.data.values.order import plain_order
from torchprobit.data.values.words import BLANK
from torchprobit.errors import ProbitError

#: A number as it is written once it has been typed.
PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d*[1-9])?")
TRUTHS = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
#: The key of `DataFrame.attrs` under which `read_table` leaves, for `fit`, how it read the file.
READING = "torchprobit"


class Columns:
    """Types the columns that are asked for, and no others.

    Attributes:
        notes: by column, what was guessed; those under "" are about the whole file.
        merged: for a column that was read as numbers, two spellings that became one.
        percent: the columns whose numbers had a percent sign.
    """

    def __init__(self, cells: Cells, options: Options, request: Request) -> None:
        self.cells, self.options, self.request = cells, options, request
        self.names = [name or f"Unnamed: {place}" for place, name in enumerate(cells.names)]
        self.places, self.counts = {name: place for place, name in enumerate(self.names)}, Counter(self.names)
        likely = request.fitted.decimal if request.fitted else None
        self.notation = Notation(options.decimal, cache(self._decimal_marks), cells.separator, likely, options.guess)
        self.absent = MissingWords(cells, request, options.guess)
        self.notes: dict[str, list[str]] = {"": cells.notes}
        self.merged: dict[str, str] = {}
        self.percent: list[str] = []
        for name in options.mentioned:
            require_name(name, self.places)

    def row_labels(self) -> list[str]:
        return [*map(str, pd.Series(self.cells.columns[0][:HEAD]))]

    def frame(self, roles: Mapping[str, Role]) -> pd.DataFrame:
        for name in roles:
            if self.counts[require_name(name, self.places)] > 1:
                raise ProbitError(f"The header has {name!r} more than once.")
        empty = self._empty_rows(roles)
        with ThreadPoolExecutor(pa.cpu_count()) as threads:
            typed = threads.map(lambda name: self._typed(name, roles[name], empty), roles)
            columns = dict(zip(roles, typed, strict=True))
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self.cells) - len(empty)), copy=False)
        frame = frame if self.cells.index is None else frame.set_axis(self.cells.index)
        shown = self.notation.shown() if self.options.guess and self.cells.separator else set()
        # A point is the usual mark, and worth keeping only if some column needed to know it.
        is_telling = shown == {","} or (shown == {"."} and any(self.notes.get(name) for name in roles))
        reading = {
            "notes": {name: item for name, item in self.notes.items() if item},
            "merged": self.merged,
            "percent": sorted(self.percent),
            "labels": {name: texts_of(item) for name, item in self.cells.labels.items() if name in roles},
            "options": ({"decimal": min(shown)} if is_telling else {}) | self.options.record(),
            "workbook": self.cells.with_points is not None,
        }
        if reading := {key: value for key, value in reading.items() if value}:
            frame.attrs[READING] = reading
        return frame

    def _empty_rows(self, roles: Mapping[str, Role]) -> np.ndarray:
        """The empty rows that are to be left out.

        None is if the table is for prediction, or is a lone column read for no model. None is either if every column in
        use is ticked or blank, since an empty row then means no to all.
        """
        is_lone = len(self.names) == 1 and Role.NONE in roles.values()
        if self.request.fitted or is_lone or not len(empty := self.cells.empty_rows(or_missing=self.request.rules < 3)):
            return np.zeros(0, dtype=int)
        are_ticked = (self._is_ticked(name, self.cells.columns[self.places[name]], roles[name]) for name in roles)
        return empty[:0] if all(are_ticked) else empty

    def _typed(self, name: str, role: Role, empty: np.ndarray) -> Any:
        place = self.places[name]
        column = self.cells.columns[place]
        if not isinstance(column, pd.Series):
            column = column.take(np.delete(np.arange(len(column)), empty)) if len(empty) else column
            notation = replace(self.notation, has_points=place in (self.cells.with_points or ()))
            return self._from_text(name, column, role, notation)
        column = column.reset_index(drop=True)
        labels = self.cells.labels.get(name, {})
        if labels:
            column, notes = labelled(column.rename(name), labels, role, self.options, self.request)
            self._note(name, *notes)
        column, notes = missing.with_declared_gaps(column, name, role, self.options, self.request)
        self._note(name, *notes)
        if pd.api.types.infer_dtype(column) != "string":
            return column
        words = pc.utf8_trim_whitespace(pa.array(column.to_numpy(object), pa.string(), from_pandas=True))
        return blanked(words, [""]).to_pandas() if self._is_as_written(name) else self._words(name, words, role)

    def _from_text(self, name: str, cells: pa.ChunkedArray, role: Role, notation: Notation) -> Any:
        is_ticked = self._is_ticked(name, cells, role)
        cells = self._without(name, cells, self.request.missing_codes(self.options, name, role))
        if is_ticked:
            return self._words(name, pc.if_else(pc.equal(cells, ""), BLANK, cells), role)
        if self._is_as_written(name):
            return blanked(cells, [""]).to_pandas()
        has_worded_levels = not all(map(PLAIN_NUMBER.fullmatch, self.request.levels_of(name, role)))
        if has_worded_levels or self._may_be_numbering(cells, role):
            return self._words(name, cells, role)
        if Role.LABEL in role:
            return self._labels(name, cells, self._among_numbers(name, cells), role, notation)
        present = cells  # Most columns have no word for missing, and need no search for one.
        if (found := read_numbers(cells, name, notation)) is None:
            present = blanked(cells, self.absent.usually)
            found = read_numbers(present, name, notation)
        may_have_words = role == Role.FACTOR and self.request.rules > 2  # In C(), `Unknown` beside 1 and 2 is a level.
        if found is None and not may_have_words and (present := self._among_numbers(name, cells)).null_count:
            found = read_numbers(present, name, notation)
        if found is None:
            return self._words(name, cells, role)
        if role.is_only_a_name or role == Role.NONE:
            if (pair := _two_spellings(present, found.values)) and role.is_only_a_name:
                return present.to_pandas()
            self.merged.update({name: pair} if pair else {})
        self._note(name, *found.notes)
        if Role.COVARIATE in role and self.options.guess and found.values.dtype.kind == "i":
            self._note(name, *doubts_of_padding(name, present[:SAMPLE].unique().to_pylist()))
        self.percent += [name] * found.is_percent
        return self._without_codes(name, pd.Series(found.values, copy=not found.values.flags.writeable), role)

    def _may_be_numbering(self, cells: pa.ChunkedArray, role: Role) -> bool:
        """Whether occasions such as 1.9 and 1.10, or 99 and 00, might be in another order than as numbers."""
        if role != Role.OCCASION or self.request.fitted or self.request.rules < 3:
            return False
        distinct = sorted(set(cells.unique()[:HEAD].drop_null().to_pylist()) - self.absent.usually)
        texts = "\n".join(distinct)
        are_years = re.fullmatch(r"\d\d(?:\n\d\d)+", texts)
        has_tenth = re.search(r"\.[1-9]0$", texts, re.MULTILINE) and re.search(r"\.\d$", texts, re.MULTILINE)
        return bool(are_years or has_tenth) and plain_order(distinct, False) is None

    def _is_as_written(self, name: str) -> bool:
        """Whether the column is kept as text: because the user said so, or because the fitted table had it so."""
        return name in self.options.as_written or name in (self.request.fitted or self.options).as_written

    def _is_ticked(self, name: str, cells: pa.ChunkedArray, role: Role) -> bool:
        if not missing.may_be_ticked(name, role, self.options, self.request):
            return False
        ignored = {*self.absent.usually, *self.options.missing_codes(name, role)}
        # The first cells show that most columns have two values.
        parts = (set(part.unique().drop_null().to_pylist()) for part in (cells[:HEAD], cells))
        if len({*map(str.casefold, next(parts) - ignored)}) > 1 and not self.request.levels_of(name, role):
            return False
        values = next(parts)
        return "" in values and missing.is_ticked(values - ignored, name, role, self.request)

    def _among_numbers(self, name: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        """Without the usual words for missing; and if the rest are numbers, without any word that is no number."""
        present = blanked(cells, self.absent.usually)
        return self._without(name, present, self.absent.among_numbers(present))

    def _labels(self, name: str, cells: pa.Array, present: pa.Array, role: Role, notation: Notation) -> Any:
        """Ids and clusters are numbers only if nothing of their spelling is lost."""
        is_whole = pc.all(pc.match_substring_regex(present, r"^(?:0|-?[1-9]\d{0,14})(?:\.0)?$"), min_count=0).as_py()
        if is_whole or not role.is_only_a_name:
            found = read_numbers(present, name, notation)
            if found is not None and not _two_spellings(present, found.values):
                return self._without_codes(name, pd.Series(found.values), role)
        return present.to_pandas() if look_numeric(present[:SAMPLE].drop_null()) else self._words(name, cells, role)

    def _words(self, name: str, cells: pa.Array, role: Role) -> pd.Series:
        absent, notes = self.absent.among_words(name, cells, role)
        self._note(name, *notes)
        cells = blanked(cells, absent)
        levels = set(cells.unique().drop_null().to_pylist())
        are_truths = levels and levels <= set(TRUTHS) and self.cells.index is None
        return cells.to_pandas().map(TRUTHS) if are_truths else cells.to_pandas()

    def _decimal_marks(self) -> set[str]:
        samples = [sample for place, sample in self.cells.samples() if place not in (self.cells.with_points or ())]
        return {mark for sample in samples for mark in decimal_marks(blanked(sample, [*self.absent.usually, "-"]))}

    def _without(self, name: str, cells: pa.Array, words: list[str]) -> pa.Array:
        present = blanked(cells, words)
        self._note(name, *self.request.note_of_codes(name, present.null_count - cells.null_count, words))
        return present

    def _without_codes(self, name: str, numbers: pd.Series, role: Role) -> pd.Series:
        codes = self.request.missing_codes(self.options, name, role)
        present, notes = missing.without_declared(numbers, name, codes, self.request)
        self._note(name, *notes)
        return present

    def _note(self, name: str, *notes: str) -> None:
        if notes:
            self.notes.setdefault(name, []).extend(notes)


def _two_spellings(cells: pa.ChunkedArray, numbers: np.ndarray) -> str | None:
    """Two cells that are one number, such as `1.1 and 1.10`. A column with a negative number holds no labels."""
    if (numbers < 0).any() or (pc.max(pc.binary_length(cells)).as_py() or 0) < 2:
        return None
    if len(distinct := cells.unique().drop_null()) <= pd.Series(numbers).nunique():
        return None
    values = pd.Series(numbers[pc.index_in(distinct, cells.combine_chunks()).to_numpy()], distinct.to_pylist()).dropna()
    repeated = values[values.duplicated()]
    return " and ".join(values.index[values == repeated.iloc[0]][:2]) if len(repeated) else None
