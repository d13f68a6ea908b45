"""One run of the command: a fit, or a study."""

import inspect
import logging
import re
import shlex
import sys
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch.distributed as dist
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchprobit.api import fit, fit_problem, problem_to_resume
from torchprobit.assembly import assemble, covariance_of, has_prior
from torchprobit.atomic import write_whole
from torchprobit.checkpoints.saving import SECONDS
from torchprobit.cli.keys import CONF
from torchprobit.cli.processes import set_threads
from torchprobit.cli.resume import RECORD
from torchprobit.cli.settings import build, read_fixed, read_levels, read_start, table_of
from torchprobit.cli.variants import Variant
from torchprobit.cli.words import COSTS, MODEL_KEYS, ROLES, key_of
from torchprobit.errors import ProbitError, choose, unknown
from torchprobit.filenames import CHECKPOINT_FILE, ERROR_FILE, RESULT_FILE
from torchprobit.model.covariances import Factor
from torchprobit.model.covariances.confirmatory import Confirmatory
from torchprobit.model.shards import ALONE, Shards
from torchprobit.numerics.devices import resolve_device
from torchprobit.options import spelt_for
from torchprobit.reporting.idle import IdleSettings, say_idle
from torchprobit.reporting.jobs import Job
from torchprobit.reporting.progress import ProgressBar
from torchprobit.reporting.tensorboard import TensorBoard
from torchprobit.results.storage import write_run
from torchprobit.training import Callback, State, Trainer

log = logging.getLogger(__name__)

RESPONSE_KEYS = ("response", "latent", "dof")
#: A primary config of the user's own may leave these out.
OPTIONAL = {
    key: inspect.signature(fit).parameters[key].default
    for key in (*RESPONSE_KEYS, "levels", "prior", "factors", "rotation", "relations")
}
OPTIONAL |= {"threads": "auto", "resume": None, "trusted": False, "checkpoint_seconds": SECONDS, "reference": "auto"}
OPTIONAL |= {"cost": "seconds"}
DEFAULT_SAMPLER = OmegaConf.load(CONF / "sampler/ghk.yaml")
TOP_KEYS = (*ROLES, "data", "covariance", "fixed", "se", "experiment", "seed", "device", "start", *OPTIONAL)
TOP_KEYS += ("acceleration_defaults",)


@spelt_for("command")
def run_job(config: DictConfig) -> None:
    """Run the fit or study that the config describes. In a sweep a failure is recorded, and the other jobs go on."""
    hydra = HydraConfig.get()
    config = cast(DictConfig, OmegaConf.merge(OPTIONAL, config))
    folder = Path(hydra.runtime.output_dir)
    (folder / ERROR_FILE).unlink(missing_ok=True)
    try:
        if strays := sorted(map(str, set(config) - set(TOP_KEYS))):
            raise unknown("option", strays[0], TOP_KEYS)
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise ProbitError(f"Give a value for {' and '.join(missing)}.")
        choose("cost", config.cost, dict.fromkeys(COSTS))
        set_threads(config.threads, hydra.launcher)
        report = _study(config, folder) if "experiment" in config else _fit(config, folder)
    except KeyboardInterrupt:
        if (folder / CHECKPOINT_FILE).exists():
            print(f"torchprobit: interrupted. To go on: torchprobit {shlex.quote(f'resume={folder}')}", file=sys.stderr)
        raise
    except Exception as error:
        log.error("%s", error, exc_info=not isinstance(error, ProbitError))
        if config.resume is None or not (folder / RESULT_FILE).exists():  # A refusal does not undo a result.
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
    if config.device.startswith("cuda") and "device" not in config.experiment:
        raise ProbitError("This study runs only on the CPU.")
    study = build(config, "experiment")
    typed = [key_of(word).lstrip("~") for word in _overrides()]
    used = ["experiment", "seed", "device", "threads"]
    if "cost" in typed and hasattr(study, "cost"):
        study.cost, used = config.cost, [*used, "cost"]
    if hasattr(study, "add_sampler") and any(key.split(".")[0].split("/")[0] == "sampler" for key in typed):
        settings = [word for word in _overrides() if key_of(word).startswith(("sampler.", "sampler/"))]
        study.add_sampler(
            " ".join([str(HydraConfig.get().runtime.choices["sampler"]), *settings]), build(config, "sampler")
        )
        used.append("sampler")
    for key in typed:
        if re.split("[./]", key)[0] not in used:
            say_idle(key, "a study has its own settings, under experiment")
    report = study(folder, config.seed)
    if (job := Job.read(folder)).identity:
        replace(job, is_done=True).write(folder)
    return report


def _fit(config: DictConfig, folder: Path) -> str | None:
    """Fit, write the files and return the summary. Of several processes, only the first writes and reports."""
    variant = Variant(config, folder, _overrides())
    components = {role: build(config, role) for role in ROLES}
    model = {key: config.data[key] for key in MODEL_KEYS if key in config.data}
    model |= {key: config[key] for key in RESPONSE_KEYS}
    table = OmegaConf.masked_copy(config.data, [key for key in config.data if key not in MODEL_KEYS])
    source = None if config.resume is None else Path(str(config.resume)).expanduser() / CHECKPOINT_FILE
    distrusted = None if config.resume is None or config.trusted is True else str(config.resume)
    shards = Shards.of_group() if dist.is_available() and dist.is_initialized() else ALONE
    covariance = build(config, "covariance") if isinstance(config.covariance, DictConfig) else config.covariance
    covariance = covariance_of(covariance, *(variant.only_for("factor", key) for key in ("factors", "rotation")))
    if (
        isinstance(covariance, Factor | Confirmatory)
        and not variant.has_chosen("sampler")
        and config.sampler == DEFAULT_SAMPLER
    ):
        components["sampler"] = None
    problem = problem_to_resume(
        source,
        shards,
        covariance=covariance,
        frame=table_of(table),
        distrusted=distrusted,
        relations=config.relations,
        fixed=read_fixed(config.fixed),
        levels=read_levels(config.levels),
        has_prior=has_prior(config.prior),
        **model,
    )
    components |= {"covariance": covariance, "prior": config.prior}
    trainer = assemble(problem, **components, start=read_start(config.start), shards=shards)
    with ExitStack() as stack:
        if shards.rank == 0:
            variant.record_code()
            reference = variant.reference(problem, components)
            board = TensorBoard(
                folder / variant.job.name, problem, _hyperparameters(config, variant.applied_keys()), reference
            )
            trainer.callbacks += [stack.enter_context(closing(watcher)) for watcher in (board, ProgressBar())]
            trainer.callbacks.append(IdleSettings(variant.applied_keys()))
            if source:
                trainer.callbacks.append(Rerecord(folder, _overrides(), config))
        result = fit_problem(problem, trainer, config.seed, config.device, config.se, variant.checkpoints(source))
    if shards.rank:
        return None
    write_run(result, folder)
    return result.summary()


class Rerecord(Callback):
    """Brings a folder's record of the settings up to date, for the next `resume`."""

    def __init__(self, folder: Path, words: list[str], config: DictConfig) -> None:
        self.folder, self.words, self.config = folder, words, config

    def on_begin(self, trainer: Trainer, state: State) -> None:
        write_whole(self.folder / RECORD, yaml.safe_dump(self.words).encode())
        write_whole(self.folder / ".hydra/config.yaml", OmegaConf.to_yaml(self.config).encode())


def _overrides() -> list[str]:
    """The words that set this fit, with any interpolations as they were typed."""
    words: Any = OmegaConf.to_container(HydraConfig.get().overrides.task, resolve=False)
    return [word for word in words if key_of(word) not in ("resume", "trusted")]


def _hyperparameters(config: DictConfig, typed: list[str]) -> dict[str, Any]:
    """The components, the seed, and every key on the command line."""
    hydra = HydraConfig.get()
    keys = [*(key.lstrip("~") for key in typed if key != "cost"), "data", *ROLES, "seed"]
    return {key: hydra.runtime.choices.get(key) or OmegaConf.select(config, key) for key in keys}
