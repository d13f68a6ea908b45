"""From the command line to Hydra, and from a user's mistake to one message."""

import io
import os
import sys
from pathlib import Path

import hydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from torchprobit.cli.job import MODEL_KEYS, run_job
from torchprobit.cli.predict import predict
from torchprobit.errors import ProbitError

PACKAGE = Path(__file__).resolve().parents[1]
#: Inside an installed package, and beside it in a checkout.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
TEXT_KEYS = {"fixed", "levels", *(f"data.{key}" for key in (*MODEL_KEYS, "path", "separator", "decimal"))}
FOLDER_KEYS = {"hydra.run.dir", "hydra.sweep.dir"}


def main() -> None:
    if sys.argv[1:2] == ["predict"]:
        try:
            return predict(sys.argv[2:])
        except (ProbitError, OSError) as error:
            sys.exit(f"torchprobit: {error}")
    words = sorted(sys.argv[1:], key=lambda word: word not in ("-m", "--multirun"))  # Hydra wants the flag first.
    sys.argv[1:] = map(quote, words)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and does not print them.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A narrow code page must not cost a finished fit its summary.
        sys.stdout.reconfigure(errors="replace")
    try:
        hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(run_job)()
    except (HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(f"torchprobit: {_message(error)}")
    except KeyboardInterrupt:
        sys.exit(130)


def quote(word: str) -> str:
    """Quote a formula, path or column name for Hydra's grammar, unless the user has."""
    key, _, value = word.partition("=")
    if key.lstrip("+") not in TEXT_KEYS | FOLDER_KEYS or value == "null" or value.startswith(("'", '"')):
        return word
    text = value if key in FOLDER_KEYS else value.replace("${", r"\${")
    return f"{key}={QuotedString(text, Quote.single).with_quotes()}"


def _message(error: Exception) -> str:
    text = str(error).split("Config search path:")[0].split("See https://")[0].split("\n    full_key")[0].strip()
    if text.startswith("Could not override"):  # Hydra's advice is to add the key, which would have no effect.
        return f"{text.splitlines()[0]} There is no such option; --help lists them."
    return text
