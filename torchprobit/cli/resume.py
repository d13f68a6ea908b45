"""`resume=FOLDER`: rebuild the earlier run's or sweep's command line, with the present words taking precedence."""

import re
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep
from hydra.errors import HydraException

from torchprobit.cli.commands import Command, commands_of
from torchprobit.cli.words import TEXT_KEYS, inserted, key_of, quote, value_of
from torchprobit.errors import ProbitError
from torchprobit.filenames import CHECKPOINT_FILE, RESULT_FILE

RECORD = ".hydra/overrides.yaml"
LAUNCHER_WORD = r"hydra(/launcher|\.launcher\.(n_jobs|partition|timeout_min|mem_gb|cpus_per_task|gpus_per_node))=[\w-]+"


def with_earlier_words(words: list[str]) -> list[str]:
    """The quoted command line, completed from the folder that `resume` names, if any."""
    if (given := value_of(words, "resume")) is None:
        return words
    folder = Path(given).expanduser()
    if commands := commands_of(folder):
        return _for_a_sweep(words, folder, commands)
    if {"-m", "--multirun"} & set(words):
        raise ProbitError(f"{folder} is not a sweep's folder. To resume one run, leave out -m.")
    try:
        earlier = [str(word) for word in yaml.safe_load((folder / RECORD).read_text(encoding="utf-8"))]
        origin = yaml.safe_load((folder / ".hydra/hydra.yaml").read_text(encoding="utf-8"))["hydra"]["runtime"]["cwd"]
    except (OSError, yaml.YAMLError, UnicodeError, TypeError, KeyError) as error:
        raise ProbitError(
            f"Cannot resume: {folder} is not a run's folder, or its record of the settings is damaged."
        ) from error
    if (folder / RESULT_FILE).exists() and not (folder / CHECKPOINT_FILE).exists():
        raise ProbitError(f"Cannot resume: {folder} has a result, and no checkpoint.")
    added = [
        word for word in relocated(earlier, origin) if key_of(word).lstrip("~") not in ["trusted", *map(key_of, words)]
    ]
    _require_plain(added, words, folder)
    output = value_of(words, "hydra.run.dir")
    if output is None or Path(output).resolve() == folder.resolve():
        # The record stays as it is until the checkpoint has been accepted.
        added += ["hydra.output_subdir=null", *([] if output else [quote(f"hydra.run.dir={folder}")])]
    return inserted(words, added)


def _for_a_sweep(words: list[str], folder: Path, commands: list[Command]) -> list[str]:
    """The sweeper reads the earlier commands itself. The last one's launcher is used again, unless one is given."""
    if strays := [
        word for word in words if "=" in word and not re.match(r"-|\+*(hydra[./]launcher|(resume|trusted|cost)=)", word)
    ]:
        raise ProbitError(
            f"A sweep is resumed as it was, without {strays[0]}. To add jobs, sweep into its folder again."
        )
    _require_plain([word for command in commands for word in command.words], words, folder)
    launcher = [] if "hydra/launcher" in map(key_of, words) else commands[-1].launcher
    # Slurm's settings go into a script.
    _require_plain([word for word in launcher if not re.fullmatch(LAUNCHER_WORD, word)], words, folder)
    cost = [word for word in commands[-1].words if key_of(word) == "cost"]
    added = [word for word in (*launcher, *cost) if key_of(word) not in map(key_of, words)]
    others = [word for word in words if word not in ("-m", "--multirun")]
    return ["-m", *inserted(others, [*added, quote(f"hydra.sweep.dir={folder}")])]


def relocated(words: list[str], origin: str | None) -> list[str]:
    """The words, with a relative path of the data resolved against the earlier command's working directory."""
    path = value_of(words, "data.path")
    if not (origin and path) or path.startswith("~") or Path(origin) == Path.cwd() or not Path(origin, path).exists():
        return words
    return [quote(f"data.path={Path(origin, path)}") if key_of(word) == "data.path" else word for word in words]


def _require_plain(earlier: list[str], words: list[str], folder: Path) -> None:
    if value_of(words, "trusted") != "True" and (unsafe := [word for word in earlier if not _is_plain(word)]):
        raise ProbitError(
            f"The settings in {folder} could run code: {unsafe[0]!r}. If you trust the folder, say so with --trusted."
        )


def _is_plain(word: str) -> bool:
    """Whether a word only sets a value or picks a config by name. The formula is checked later, once the columns are
    known.
    """
    key = word.partition("=")[0]
    if not re.fullmatch(r"[+~]*[A-Za-z]\w*(\.[A-Za-z]\w*)*", key) or key.lstrip("+~").startswith("hydra"):
        return False
    try:
        value = OverridesParser.create().parse_override(word).value()
        if isinstance(value, ChoiceSweep):
            choices = OverridesParser.create().parse_override(word).sweep_string_iterator()
            return all(_is_plain(f"{key}={choice}") for choice in choices)
    except HydraException:
        return False
    # A key with no dot may choose a config file, which must not be named by a path.
    is_choice = "." not in key and key_of(word) not in TEXT_KEYS | {"start"}
    return _holds_no_code(value) and not (is_choice and re.search(r"[/\\]|\.\.", str(value)))


def _holds_no_code(value: object) -> bool:
    """Whether a value has no key such as `_target_`, which Hydra would call, and no resolver such as
    `${oc.decode:...}`.
    """
    if isinstance(value, dict):
        return not any(str(key).startswith("_") for key in value) and all(map(_holds_no_code, value.values()))
    if isinstance(value, list):
        return all(map(_holds_no_code, value))
    return "${" not in re.sub(r"(?<!\\)\\\$\{|\$\{[A-Za-z][\w.]*\}", "", str(value))
