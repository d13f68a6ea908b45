"""The words of a command line, in Hydra's grammar."""

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

ROLES = ("method", "sampler", "mstep", "invariance")
COSTS = ("seconds", "coordinates")
#: The keys of `data` that describe the model. The others are arguments of its `_target_`, which returns the table.
MODEL_KEYS = ("formula", "id", "occasion", "weights", "sampling_weights", "cluster", "covariance_by")
TEXT_KEYS = {
    "fixed",
    "levels",
    "relations",
    "resume",
    "reference",
    *(f"data.{key}" for key in (*MODEL_KEYS, "path", "separator", "decimal", "sheet")),
}
#: These take text, or one of Hydra's own lists.
LIST_KEYS = {"data.missing", "data.text"}
FOLDER_KEYS = {"hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir"}


def quote(word: str) -> str:
    """Quote a formula, path or column name, unless the user has."""
    key, _, value = word.partition("=")
    is_text = key_of(word) in TEXT_KEYS | FOLDER_KEYS or (
        key_of(word) in LIST_KEYS and not value.startswith(("[", "{"))
    )
    is_text |= key_of(word) == "factors" and ":" in value and not value.startswith("{")
    if not is_text or value == "null" or value.startswith(("'", '"')):
        return word
    text = value if key in FOLDER_KEYS else value.replace("${", r"\${")
    return f"{key}={QuotedString(text, Quote.single).with_quotes()}"


def key_of(word: str) -> str:
    return word.partition("=")[0].lstrip("+")


def value_of(words: list[str], key: str) -> str | None:
    """The text that quoted words give a key last."""
    given = [OverridesParser.create().parse_override(word).value() for word in words if key_of(word) == key]
    return str(given[-1]) if given and given[-1] is not None else None


def is_sweep(word: str) -> bool:
    return bool(OverridesParser.create().parse_override(word).is_sweep_override())


def inserted(words: list[str], added: list[str]) -> list[str]:
    """Hydra wants its overrides side by side, with any flags before or after."""
    place = next((i for i, word in enumerate(words) if "=" in word and not word.startswith("-")), len(words))
    return [*words[:place], *added, *words[place:]]
