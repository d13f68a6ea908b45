"""`resume=FOLDER`: the earlier run's command line, under the present one."""

import re
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from torchprobit.cli.words import TEXT_KEYS, inserted, key_of, quote, value_of
from torchprobit.errors import ProbitError
from torchprobit.filenames import CHECKPOINT_FILE, RESULT_FILE

RECORD = ".hydra/overrides.yaml"


def with_earlier_words(words: list[str]) -> list[str]:
    """Takes and returns quoted words."""
    if (given := value_of(words, "resume")) is None:
        return words
    folder = Path(given).expanduser()
    if {"-m", "--multirun"} & set(words):
        raise ProbitError("resume takes one run. For a job of a sweep, give that job's folder, without -m.")
    try:
        earlier = [str(word) for word in yaml.safe_load((folder / RECORD).read_text(encoding="utf-8"))]
        origin = yaml.safe_load((folder / ".hydra/hydra.yaml").read_text(encoding="utf-8"))["hydra"]["runtime"]["cwd"]
    except (OSError, yaml.YAMLError, UnicodeError, TypeError, KeyError) as error:
        raise ProbitError(
            f"Cannot resume: {folder} is not a run's folder, or its record of the settings is damaged."
        ) from error
    if (folder / RESULT_FILE).exists() and not (folder / CHECKPOINT_FILE).exists():
        raise ProbitError(f"Cannot resume: {folder} has a result, and no checkpoint.")
    if origin and (path := value_of(earlier, "data.path")) and not path.startswith("~"):
        moved = Path(origin, path)
        if moved.exists():
            earlier = [quote(f"data.path={moved}") if key_of(word) == "data.path" else word for word in earlier]
    added = [word for word in earlier if key_of(word).lstrip("~") not in ["trusted", *map(key_of, words)]]
    if value_of(words, "trusted") != "True" and (unsafe := [word for word in added if not _is_plain(word)]):
        raise ProbitError(
            f"The settings in {folder} could run code: {unsafe[0]!r}. If you trust the folder, say so with --trusted."
        )
    output = value_of(words, "hydra.run.dir")
    if output is None or Path(output).resolve() == folder.resolve():
        # The record stays as it is until the checkpoint has been accepted.
        added += ["hydra.output_subdir=null", *([] if output else [quote(f"hydra.run.dir={folder}")])]
    return inserted(words, added)


def _is_plain(word: str) -> bool:
    """Whether it only sets a value or picks a config by name. The formula is judged once the columns are known."""
    key = word.partition("=")[0]
    if not re.fullmatch(r"[+~]*[A-Za-z]\w*(\.[A-Za-z]\w*)*", key) or key.lstrip("+~").startswith("hydra"):
        return False
    try:
        value = OverridesParser.create().parse_override(word).value()
    except HydraException:
        return False
    # A key of its own, unlike one of ours that takes text, may name a file of settings anywhere.
    is_choice = "." not in key and key_of(word) not in TEXT_KEYS | {"start"}
    return _holds_no_code(value) and not (is_choice and re.search(r"[/\\]|\.\.", str(value)))


def _holds_no_code(value: object) -> bool:
    """Hydra calls what a key such as `_target_` names, and a resolver such as `${oc.decode:...}` can make one."""
    if isinstance(value, dict):
        return not any(str(key).startswith("_") for key in value) and all(map(_holds_no_code, value.values()))
    if isinstance(value, list):
        return all(map(_holds_no_code, value))
    return "${" not in re.sub(r"(?<!\\)\\\$\{|\$\{[A-Za-z][\w.]*\}", "", str(value))
