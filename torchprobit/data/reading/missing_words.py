"""Which words of a file mean missing."""

import re
from collections.abc import Collection
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from torchprobit.data.guesses import Doubt
from torchprobit.data.reading.cells import Cells, blanked
from torchprobit.data.reading.request import Request
from torchprobit.data.roles import Role
from torchprobit.data.values.numbers import SAMPLE, look_numeric
from torchprobit.data.values.words import BITS, MISSING, NO_NUMBER, SPREADSHEET_ERRORS, folded, no_then_yes
from torchprobit.options import option

#: Among words, these two may be missing or may be levels.
DOUBTFUL = ("NA", "-")
#: Beside these names and levels, NA may be Namibia or North America.
PLACE = re.compile("region|country|continent|nation|iso|market|geo|territory", re.IGNORECASE)
PLACES = {"EU", "EMEA", "APAC", "LATAM", "US", "UK", "GB", "FR", "ZA", "BW"}


class MissingWords:
    """The words for missing: `anywhere` are missing in any column, and `usually` in a column of numbers."""

    def __init__(self, cells: Cells, request: Request, guess: bool) -> None:
        self.cells, self.request, self.guess = cells, request, guess
        self.anywhere = {*MISSING, *SPREADSHEET_ERRORS} if guess else {""}
        self.usually = {*self.anywhere, "NA"} if guess else self.anywhere

    def among_numbers(self, present: pa.ChunkedArray) -> list[str]:
        """Further words such as `unknown`, if the cells that are not `usually` missing are otherwise numbers."""
        distinct = present.unique().drop_null()[: 100 * SAMPLE].to_pylist() if self.guess else []
        others = [word for word in distinct if NO_NUMBER.fullmatch(word)]
        is_numeric = others and (rest := blanked(present[:SAMPLE], others).drop_null()) and look_numeric(rest)
        return others if is_numeric else []

    def among_words(self, name: str, cells: pa.Array, role: Role) -> tuple[set[str], list[str]]:
        """The words for missing that the column has, and notes. Declared levels are never missing, and leave no doubt
        of the rest.
        """
        distinct = set(cells.unique().drop_null().to_pylist())
        declared = set(self.request.levels_of(name, role))
        levels = distinct - {*self.anywhere, *DOUBTFUL}
        missing = distinct & self.anywhere - declared
        notes = [_note_of_missing(name, sorted(missing - {""}))] if missing - {""} else []
        for word in sorted(distinct & set(DOUBTFUL) - declared) if self.guess else ():
            if declared:
                is_level, has_evidence = False, True
            else:
                is_level, has_evidence = (
                    self._dash(levels, role) if word == "-" else self._na(name, cells, levels, role)
                )
            missing |= set() if is_level else {word}
            advice = f"If it means missing, give {option('data.missing', {name: word})}."
            note = f"{name}: {word} is read as a level. {advice}" if is_level else _note_of_missing(name, [word])
            notes.append(note if has_evidence else Doubt(note))
        return missing, [] if Role.OUTCOME in role else notes  # An outcome's categories get a separate note.

    def _dash(self, levels: set[str], role: Role) -> tuple[bool, bool]:
        """Whether a dash is a level, and whether there is good evidence for that answer."""
        if self.request.rules < 3:
            return "+" in levels, True
        if len(levels) == 1 or any("+" in level for level in levels):
            return True, True
        is_missing = Role.OUTCOME in role or {*map(folded, levels)} <= set(BITS) or "-" in self._gaps
        return not is_missing, is_missing

    def _na(self, name: str, cells: pa.Array, levels: set[str], role: Role) -> tuple[bool, bool]:
        """Whether NA is a level, and whether there is good evidence for that answer."""
        if not levels or Role.OUTCOME in role:
            return False, True
        if self.cells.marks_missing:
            return True, True
        if "NA" in self._gaps or (len(levels) == 2 and no_then_yes(*levels)):
            return False, True
        is_common = 2 * (len(levels) + 1) * pc.sum(pc.equal(cells, "NA")).as_py() > len(cells)
        is_place = bool(PLACE.search(name))
        are_codes = all(level.isupper() for level in levels)
        is_level = bool(levels & PLACES) or (is_place and are_codes) or (is_common and (is_place or "" in self._gaps))
        return is_level, is_level

    @cached_property
    def _gaps(self) -> set[str]:
        """Those of `NA`, `-` and the empty cell that some column of numbers has."""
        gaps: set[str] = set()
        for _, sample in self.cells.samples():
            if (numbers := blanked(sample, ["", *DOUBTFUL]).drop_null()) and look_numeric(numbers):
                gaps |= {"", *DOUBTFUL} & set(sample.unique().to_pylist())
        return gaps


def _note_of_missing(name: str, words: Collection[str]) -> str:
    return f"{name}: {', '.join(words)} is read as missing. To keep it as a level, give {option('data.text', name)}."
