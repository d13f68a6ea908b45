"""From the command line to Hydra, and from a user's mistake to one message."""

import io
import os
import re
import sys
import threading
from contextlib import AbstractContextManager, nullcontext

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchprobit import __version__
from torchprobit.cli.interrupts import importing
from torchprobit.cli.keys import CONF, Keys
from torchprobit.cli.resume import with_earlier_words
from torchprobit.cli.words import inserted, key_of, quote
from torchprobit.errors import ProbitError
from torchprobit.options import spelt_for


def run_command() -> None:
    # A terminal that cannot show some character must still get the summary.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    typed = sys.argv[1:]
    try:
        if typed[:1] == ["predict"]:
            with importing():
                from torchprobit.cli.predict import predict
            with spelt_for("predict"):
                predict(typed[1:])
        elif typed[:1] == ["compare"]:
            with importing():
                from torchprobit.cli.compare import compare_folders
            with spelt_for("command"):
                compare_folders(typed[1:])
        elif "--version" in typed:
            print(f"torchprobit {__version__}")
        else:
            _run_hydra(typed)
    except (HydraException, OmegaConfBaseException, OSError, ProbitError) as error:
        sys.exit(f"torchprobit: {_message(error, typed)}")


def _run_hydra(typed: list[str]) -> None:
    if "--trusted" in typed:
        typed = inserted([word for word in typed if word != "--trusted"], ["++trusted=true"])
    for key in "data.missing", "levels", "fixed":  # Several warnings may each have advised setting this key.
        if [*map(key_of, typed)].count(key) > 1:
            print(f"torchprobit: only the last {key} counts. Join them in one, with semicolons.", file=sys.stderr)
    flag_first = sorted(typed, key=lambda word: word not in ("-m", "--multirun"))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and does not print them.
    # TensorBoard's thread hands a full disk's error on to this one, which reports it.
    threading.excepthook = lambda raised: (
        None if isinstance(raised.exc_value, OSError) else threading.__excepthook__(raised)
    )
    quoted = [*map(quote, flag_first)]
    with _with_other_processes(Keys(quoted).for_a_sweep() if {"-m", "--multirun"} & set(typed) else quoted) as words:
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


def _message(error: Exception, typed: list[str]) -> str:
    text = str(error).split("Config search path:")[0].split("See https://")[0].split("\n    full_key")[0].strip()
    if stray := re.match(r"Could not override '(.*?)'\.", text):  # Hydra's advice, to add the key, would not help.
        return f"{stray[0]} {Keys([*map(quote, typed)]).advice(stray[1])}"
    if missing := re.search(r"Could not load 'hydra/launcher/(joblib|submitit)", text):
        extra = "joblib" if missing[1] == "joblib" else "slurm"
        return f'This launcher needs an extra: pip install ".[{extra}]" in the clone.'
    return text
