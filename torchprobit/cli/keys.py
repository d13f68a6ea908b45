"""Which keys the config has, under the choices on a command line."""

from difflib import get_close_matches
from itertools import pairwise, product
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

from torchprobit.cli.words import ROLES, key_of

PACKAGE = Path(__file__).resolve().parents[1]
#: Inside an installed package, and beside it in a checkout.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
GROUPS = (*ROLES, "data", "experiment")


class Keys:
    def __init__(self, words: list[str]) -> None:
        flags = ("--config-dir", "-cd")
        folders = [after for flag, after in pairwise(words) if flag in flags]
        folders += [word.partition("=")[2] for word in words if "=" in word and key_of(word) in flags]
        self.words = words
        self.folders = [Path(folder).resolve() for folder in folders]
        self.choices = {key_of(word): self._values(word) for word in words if key_of(word) in GROUPS and "=" in word}

    def options(self, group: str) -> list[str]:
        return sorted({path.stem for folder in (CONF, *self.folders) for path in folder.glob(f"{group}/*.yaml")})

    def of_any_variant(self, groups: tuple[str, ...] = GROUPS) -> set[str]:
        choices = {group: values for group, values in self.choices.items() if group in groups}
        return {
            key for each in product(*choices.values()) for key in self._under(dict(zip(choices, each, strict=True)))
        }

    def for_a_sweep(self) -> list[str]:
        """The words, with `++` before each setting that only some variants have. A job whose component lacks it leaves
        it out.
        """
        settings = [word for word in self.words if word.split(".")[0] in ROLES and "." in key_of(word)]
        if not settings or all(len(self.choices.get(role, ())) < 2 for role in ROLES):
            return self.words
        known = self.of_any_variant(ROLES)
        return [f"++{word}" if word in settings and key_of(word) in known else word for word in self.words]

    def advice(self, key: str) -> str:
        """What the user may have meant by a key that the present choices do not have."""
        known, elsewhere = self.of_any_variant(), dict[str, list[str]]()
        for group in GROUPS:
            for option in self.options(group):
                for name in (name for name in self._under({group: option}) if name.startswith(f"{group}.")):
                    elsewhere.setdefault(name, []).append(f"{group}={option}")
        everything = sorted(known | set(elsewhere))
        same_ending = [name for name in everything if name.split(".")[-1] == key.split(".")[-1]]
        nearest = [key] if key in elsewhere else same_ending or get_close_matches(key, everything, n=3, cutoff=0.7)
        if not nearest:
            return "There is no such option; --help lists them."
        best = min(nearest, key=lambda name: name not in known)
        where = "" if best in known else f" It is a setting of {' and '.join(elsewhere[best])}."
        return (where if best == key else f" Did you mean {best}?{where}").strip()

    def _values(self, word: str) -> list[str]:
        override = OverridesParser.create().parse_override(word)
        if isinstance(value := override.value(), Glob):
            return value.filter(self.options(key_of(word)))
        return list(override.sweep_string_iterator()) if override.is_sweep_override() else [word.partition("=")[2]]

    def _under(self, choices: dict[str, str]) -> set[str]:
        folders = ",".join(QuotedString(f"file://{folder}", Quote.single).with_quotes() for folder in self.folders)
        words = [*(f"{group}={option}" for group, option in choices.items()), f"hydra.searchpath=[{folders}]"]
        with initialize_config_dir(str(CONF), version_base="1.3"):
            try:
                return _dotted(OmegaConf.to_container(compose("config", words)))
            except HydraException:  # Hydra names the fault when it comes to run.
                return set()


def _dotted(node: Any) -> set[str]:
    parts = [(str(key), value) for key, value in node.items() if key != "_target_"] if isinstance(node, dict) else []
    return {name for key, value in parts for name in (key, *(f"{key}.{inner}" for inner in _dotted(value)))}
