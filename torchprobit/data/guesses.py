"""How a guess about a table is reported: by a note if the evidence is good, and else by a warning."""

from collections.abc import Iterable

from torchprobit.errors import GuessWarning
from torchprobit.terminal import printable


class Doubt(str):
    """A note on a guess that lacks good evidence. It names the option that settles it, and becomes a warning."""


def notes_and_warnings(notes: Iterable[str]) -> tuple[list[str], list[GuessWarning]]:
    distinct = list(dict.fromkeys(notes))
    plain = [printable(note) for note in distinct if not isinstance(note, Doubt)]
    return plain, [GuessWarning(note) for note in distinct if isinstance(note, Doubt)]
