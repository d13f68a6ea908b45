"""One run of the command: a fit, or a study."""

import logging
import shlex
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import torch.distributed as dist
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from torchprobit.api import fit_problem
from torchprobit.cli.processes import set_threads
from torchprobit.cli.words import MODEL_KEYS
from torchprobit.data.problem import build_problem
from torchprobit.data.specification import Levels
from torchprobit.errors import ProbitError, unknown
from torchprobit.invariance.structured import structured
from torchprobit.model import Parameters
from torchprobit.model.shards import ALONE, Shards
from torchprobit.numerics.devices import resolve_device
from torchprobit.reporting.comparison import ERROR_FILE
from torchprobit.reporting.progress import ProgressBar
from torchprobit.reporting.tensorboard import TensorBoard
from torchprobit.results.storage import write_run
from torchprobit.training import Trainer
from torchprobit.training.checkpoint import CHECKPOINT_FILE, Checkpoints

log = logging.getLogger(__name__)

ROLES = ("method", "sampler", "mstep", "invariance")
RESPONSE_KEYS = ("response", "latent", "dof")
TOP_KEYS = (
    *(*ROLES, *RESPONSE_KEYS, "data", "levels", "covariance", "fixed", "se", "experiment"),
    *("seed", "device", "threads", "start", "resume", "checkpoint_seconds"),
)


def run_job(config: DictConfig) -> None:
    """In a sweep a failure is recorded and the other jobs go on."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    (folder / ERROR_FILE).unlink(missing_ok=True)
    try:
        if strays := sorted(map(str, set(config) - set(TOP_KEYS))):
            raise unknown("option", strays[0], TOP_KEYS)
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise ProbitError(f"Give a value for {' and '.join(missing)}.")
        set_threads(config.threads, hydra.launcher)
        report = _study(config, folder) if "experiment" in config else _fit(config, folder)
    except KeyboardInterrupt:
        if (folder / CHECKPOINT_FILE).exists():
            print(f"torchprobit: interrupted. To go on: torchprobit {shlex.quote(f'resume={folder}')}", file=sys.stderr)
        raise
    except Exception as error:
        log.error("%s", error, exc_info=not isinstance(error, ProbitError))
        with suppress(OSError):  # On a full disk, the first error is the one to report.
            (folder / ERROR_FILE).write_text(str(error) or type(error).__name__, encoding="utf-8")
        if hydra.mode == RunMode.MULTIRUN:
            return
        if isinstance(error, ProbitError | OSError):  # Exit from here, or Hydra adds a message of its own.
            raise SystemExit(f"torchprobit: {error}") from None
        raise
    else:
        log.info("\n%s", report)
        if report and hydra.mode != RunMode.MULTIRUN:
            print(f"{report}\n\nWritten to {folder}")


def _study(config: DictConfig, folder: Path) -> str:
    resolve_device(config.device)
    if config.resume is not None:
        raise ProbitError("A study has no checkpoints to resume from.")
    if config.device == "cuda" and "device" not in config.experiment:
        raise ProbitError("This study runs only on the CPU.")
    return _build(config.experiment)(folder, config.seed)


def _fit(config: DictConfig, folder: Path) -> str | None:
    """Of several processes, only the first writes and reports."""
    components = {role: _build(config[role]) for role in ROLES}
    model = {key: config.data[key] for key in MODEL_KEYS if key in config.data}
    model |= {key: config[key] for key in RESPONSE_KEYS}
    table = OmegaConf.masked_copy(config.data, [key for key in config.data if key not in MODEL_KEYS])
    problem = build_problem(frame=_build(table), fixed=_fixed(config.fixed), levels=_levels(config.levels), **model)
    components["invariance"] = structured(components["invariance"], config.covariance, problem)
    source = None if config.resume is None else Path(str(config.resume)).expanduser() / CHECKPOINT_FILE
    checkpoints = Checkpoints(folder / CHECKPOINT_FILE, source, config.checkpoint_seconds)
    shards = Shards.of_group() if dist.is_available() and dist.is_initialized() else ALONE
    watchers: list[Any] = [] if shards.rank else [TensorBoard(folder, problem, _hyperparameters(config)), ProgressBar()]
    with ExitStack() as stack:
        callbacks = [stack.enter_context(closing(watcher)) for watcher in watchers]
        trainer = Trainer(**components, start=_start(config.start), callbacks=callbacks, shards=shards)
        result = fit_problem(problem, trainer, config.seed, config.device, config.se, checkpoints)
    if shards.rank:
        return None
    write_run(result, folder)
    return result.summary()


def _build(node: DictConfig) -> Any:
    if not isinstance(node, DictConfig):
        raise ProbitError(f"{node!r} is not one of the choices; --help lists them.")
    try:
        factory = instantiate(node, _partial_=True, _convert_="all")
    except InstantiationException as error:
        raise ProbitError(f"Cannot build {node._target_}: {error.__cause__ or error}") from error
    try:
        return factory()
    except TypeError as error:
        raise ProbitError(f"Cannot build {node._target_}: {error}") from error


def _fixed(text: Any) -> dict[str, float]:
    """From `name=value; name=value`, since Hydra's own dictionaries do not allow the names."""
    try:
        return {
            name: float(value)
            for name, value in (part.rsplit("=", 1) for part in (text or "").split(";") if part.strip())
        }
    except (ValueError, AttributeError):
        raise ProbitError(f"fixed must have the form `name=value; name=value`, not {text!r}.") from None


def _levels(text: Any) -> Levels | None:
    """From `low < mid < high`, or `y1: a < b < c; y2: ...`. Commas also separate."""
    if text is None:
        return None
    parts = [part.split(":", 1) for part in str(text).split(";") if part.strip()]
    lists = [[level.strip() for level in part[-1].split("<" if "<" in part[-1] else ",")] for part in parts]
    if all(len(part) == 2 for part in parts):
        return {part[0].strip(): levels for part, levels in zip(parts, lists, strict=True)}
    if len(parts) > 1:
        raise ProbitError(f"levels must have the form `a < b < c` or `y1: a < b < c; y2: d < e < f`, not {text!r}.")
    return lists[0]


def _start(start: Any) -> str | Parameters:
    if not isinstance(start, DictConfig):
        return str(start)
    if set(start) - {"thresholds"} != {"beta", "sigma"}:
        raise ProbitError("start must be pairwise, independent, or {beta: [...], sigma: [[...]]}.")
    values: Any = OmegaConf.to_container(start)
    return Parameters(**values)


def _hyperparameters(config: DictConfig) -> dict[str, Any]:
    """Every key on the command line, which all jobs of a sweep have alike, as TensorBoard needs."""
    hydra = HydraConfig.get()
    keys = [word.partition("=")[0].lstrip("+~") for word in hydra.overrides.task]
    keys = [key for key in keys if key != "resume"]
    if hydra.mode != RunMode.MULTIRUN:  # Only five columns show at first, and in a sweep these would hide the swept.
        keys += ["data", *ROLES, "seed"]
    values = {key: hydra.runtime.choices.get(key) or OmegaConf.select(config, key) for key in keys}
    return {key: value if isinstance(value, int | float) else str(value) for key, value in values.items()}
