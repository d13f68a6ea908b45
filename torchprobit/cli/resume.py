"""`resume=FOLDER`: the earlier run's command line, under the present one."""

from pathlib import Path

from omegaconf import OmegaConf
from yaml import YAMLError

from torchprobit.cli.words import inserted, key_of, quote, value_of
from torchprobit.errors import ProbitError


def with_earlier_words(words: list[str]) -> list[str]:
    """Takes and returns quoted words."""
    if (given := value_of(words, "resume")) is None:
        return words
    folder = Path(given).expanduser()
    if {"-m", "--multirun"} & set(words):
        raise ProbitError("resume takes one run. For a job of a sweep, give that job's folder, without -m.")
    try:
        earlier = [str(word) for word in OmegaConf.load(folder / ".hydra/overrides.yaml")]
        origin = OmegaConf.select(OmegaConf.load(folder / ".hydra/hydra.yaml"), "hydra.runtime.cwd")
    except (OSError, YAMLError, UnicodeError) as error:
        raise ProbitError(
            f"Cannot resume: {folder} is not a run's folder, or its record of the settings is damaged."
        ) from error
    if origin and (path := value_of(earlier, "data.path")) and not path.startswith("~"):
        moved = Path(origin, path)
        if moved.exists():
            earlier = [quote(f"data.path={moved}") if key_of(word) == "data.path" else word for word in earlier]
    added = [word for word in earlier if key_of(word) not in map(key_of, words)]
    output = value_of(words, "hydra.run.dir")
    if output is None or Path(output).resolve() == folder.resolve():
        # The record stays as it is, in case this run is refused.
        added += ["hydra.output_subdir=null", *([] if output else [quote(f"hydra.run.dir={folder}")])]
    return inserted(words, added)
