"""From the command line to Hydra, and from a user's mistake to one message."""

import io
import os
import re
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchprobit.cli.interrupts import importing
from torchprobit.cli.resume import with_earlier_words
from torchprobit.cli.words import inserted, quote
from torchprobit.errors import ProbitError

PACKAGE = Path(__file__).resolve().parents[1]
#: Inside an installed package, and beside it in a checkout.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"


def run_command() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A narrow code page must not cost a finished fit its summary.
        sys.stdout.reconfigure(errors="replace")
    try:
        if sys.argv[1:2] == ["predict"]:
            with importing():
                from torchprobit.cli.predict import predict
            predict(sys.argv[2:])
        else:
            _run_hydra(sys.argv[1:])
    except (HydraException, OmegaConfBaseException, OSError, ProbitError) as error:
        sys.exit(f"torchprobit: {_message(error)}")


def _run_hydra(typed: list[str]) -> None:
    if "--trusted" in typed:
        typed = inserted([word for word in typed if word != "--trusted"], ["++trusted=true"])
    flag_first = sorted(typed, key=lambda word: word not in ("-m", "--multirun"))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and does not print them.
    # TensorBoard's thread hands a full disk's error on to this one, which reports it.
    threading.excepthook = lambda raised: (
        None if isinstance(raised.exc_value, OSError) else threading.__excepthook__(raised)
    )
    with _with_other_processes([*map(quote, flag_first)]) as words:
        sys.argv[1:] = words
        hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(_run_job)()


def _with_other_processes(words: list[str]) -> AbstractContextManager[list[str]]:
    if os.environ.get("WORLD_SIZE", "1") == "1" or "RANK" not in os.environ:
        return nullcontext(with_earlier_words(words))
    with importing():
        from torchprobit.cli.processes import joined
    return joined(lambda: with_earlier_words(words))


def _run_job(config: DictConfig) -> None:
    with importing():
        from torchprobit.cli.job import run_job
    run_job(config)


def _message(error: Exception) -> str:
    text = str(error).split("Config search path:")[0].split("See https://")[0].split("\n    full_key")[0].strip()
    if text.startswith("Could not override"):  # Hydra's advice is to add the key, which would have no effect.
        return f"{text.splitlines()[0]} There is no such option; --help lists them."
    if missing := re.search(r"Could not load 'hydra/launcher/(joblib|submitit)", text):
        extra = "joblib" if missing[1] == "joblib" else "slurm"
        return f'This launcher needs an extra: pip install ".[{extra}]" in the clone.'
    return text
