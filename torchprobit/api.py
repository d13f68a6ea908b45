"""`fit`: a formula and a table in, a Result out."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import pandas as pd
import torch

from torchprobit.assembly import assemble, covariance_of, has_prior
from torchprobit.checkpoints.file import read_checkpoint
from torchprobit.checkpoints.identity import fingerprint, identify, require_one_fit
from torchprobit.checkpoints.saving import Checkpoints
from torchprobit.data.effects.relationships import Relations
from torchprobit.data.formulas.factor_patterns import FactorPattern
from torchprobit.data.problem import TableProblem, build_problem
from torchprobit.data.reading.request import RULES, Levels, Reading
from torchprobit.data.sources import table_of
from torchprobit.errors import require_flag
from torchprobit.inference.sandwich import resolve_kind
from torchprobit.invariance import Invariance
from torchprobit.kernels import working_clock
from torchprobit.legacy.checkpoints import problem_of_earlier_release
from torchprobit.model.configured import Configured
from torchprobit.model.covariances import Covariance
from torchprobit.model.parameters import Parameters
from torchprobit.model.shards import ALONE, Shards
from torchprobit.mstep import Complete, MStep
from torchprobit.numerics.devices import resolve_device
from torchprobit.numerics.modes import default_modes
from torchprobit.reporting.idle import IdleSettings
from torchprobit.reporting.progress import ProgressBar
from torchprobit.results.environment import environment
from torchprobit.results.labelling import label
from torchprobit.results.result import Result
from torchprobit.samplers import Sampler
from torchprobit.training import Callback, Method, Trainer


@default_modes()
def fit(
    formula: str,
    frame: pd.DataFrame | str | Path,
    *,
    id: str | None = None,
    occasion: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
    cluster: str | None = None,
    fixed: Mapping[str, float] | None = None,
    response: str = "binary",
    levels: Levels | None = None,
    latent: str = "normal",
    dof: float | None = None,
    prior: str | None = None,
    se: str = "auto",
    method: str | Method[Any] = "accelerated",
    precision: float | None = None,
    max_particles: int | None = None,
    max_iterations: int | None = None,
    sampler: str | Sampler | None = None,
    mstep: str | MStep = "complete",
    invariance: str | Invariance = "correlation",
    covariance: str | Covariance = "unstructured",
    factors: int | FactorPattern | None = None,
    rotation: str | None = None,
    covariance_by: str | None = None,
    relations: Relations | None = None,
    start: str | Parameters = "pairwise",
    seed: int = 0,
    device: str | torch.device = "auto",
    callbacks: Sequence[Callback] = (),
    checkpoint: str | Path | None = None,
    distributed: bool = False,
    log_dir: str | Path | None = None,
    progress: bool = False,
    reference: Result | None = None,
    **reading: Unpack[Reading],
) -> Result:
    """Fit a multivariate probit model by maximum likelihood.

    Args:
        formula: `y1 + y2 ~ x` or `y1 ~ x; y2 ~ z` for a wide table; `y ~ x` for a long one. Random effects are written
            as in `y ~ x + (1 + x | g)`.
        frame: a pandas, polars or Arrow table; or a file, of which only the columns in use are typed.
        id, occasion: the columns that identify the rows of a long table, whose occasions share the coefficients. `id`
            alone makes groups of any sizes, for a covariance such as `exchangeable` whose members are alike.
        weights, sampling_weights, cluster: columns of counts, of survey weights, and of cluster labels.
        fixed: values for coefficients or correlations, by the names they would have in `Result.params`.
        response: `binary`, `ordinal` (with which binary outcomes may be mixed), or `multinomial`.
        levels: the categories from the lowest up, for all outcomes or by column, which may be the occasions or a
            covariate; or the alternatives, the base first.
        latent, dof: `normal`, or `student` with its degrees of freedom.
        prior: `weak` adds a mild penalty, which gives a finite estimate where the likelihood has no maximum.
        se: `observed`, `outer_product`, `robust`, `cluster`, or `auto`, which takes `cluster` if clusters are given,
            `robust` if sampling weights are, and otherwise `observed`.
        method, sampler, mstep, invariance: names, or component objects. By default the method chooses the sampler.
        precision, max_particles, max_iterations: override these settings of the method. `precision` is the Monte Carlo
            error allowed, in standard errors. The EM methods have only `max_iterations`.
        covariance: `unstructured`, `exchangeable`, `ar1`, `car1`, `independent`, `factor`, or a `model.Covariance`.
        factors, rotation: for `factor`, their number; and the loadings' rotation, `principal`, `varimax` or `oblimin`.
            Confirmatory factors are named with their items, as in `"extra: E1 + E2 + E3; neuro: N*"` or in a mapping.
        covariance_by: a column; each of its levels gets a covariance of its own.
        relations: for a term `(1 | related(g))`, the levels' covariances as a labelled matrix or its file; or a
            dictionary of those by column.
        start: `pairwise`, `independent`, or Parameters.
        seed: of all the random numbers. PyTorch's and NumPy's global generators are not used.
        callbacks: `training.Callback` objects, which are told of every iteration.
        device: `auto` (CUDA if there is one), `cpu`, `cuda`, or one GPU such as `cuda:1`.
        checkpoint: a file in which the fit is saved as it goes, and from which it resumes if the file exists.
        distributed: share the rows with torch.distributed's other processes, which all make the same call. Given the
            path of Parquet files, each reads only its share.
        log_dir: a folder in which to write TensorBoard events, which include the distance from any `reference` fit.
        progress: show the iteration and the log-likelihood on standard error.
        **reading: the options of `read_table`: `missing`, `text`, `decimal` and `guess`; and for a file `encoding`,
            `separator` and `sheet`.
    """
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    shards = Shards.of_group() if distributed else ALONE
    covariance = covariance_of(covariance, factors, rotation)
    problem = problem_to_resume(
        path,
        shards,
        covariance=covariance,
        relations=relations,
        formula=formula,
        frame=table_of(frame, **reading),
        id=id,
        occasion=occasion,
        weights=weights,
        sampling_weights=sampling_weights,
        cluster=cluster,
        covariance_by=covariance_by,
        fixed=fixed,
        response=response,
        levels=levels,
        latent=latent,
        dof=dof,
        has_prior=has_prior(prior),
    )
    parts: dict[str, Any] = {"method": method, "sampler": sampler, "mstep": mstep, "invariance": invariance}
    settings = {"precision": precision, "max_particles": max_particles, "max_iterations": max_iterations}
    settings = {name: value for name, value in settings.items() if value is not None}
    trainer = assemble(
        problem,
        **parts,
        settings=settings,
        covariance=covariance,
        prior=prior,
        start=start,
        callbacks=callbacks,
        shards=shards,
    )
    require_flag("progress", progress)
    with ExitStack() as stack:
        if shards.rank == 0:
            changed = _changed_settings(parts) | {f"method.{name}": value for name, value in settings.items()}
            reporters: list[Any] = [ProgressBar(anywhere=True)] if progress else []
            if log_dir is not None:
                from torchprobit.reporting.tensorboard import TensorBoard  # Slow to import.

                shown = parts | {"sampler": sampler or trainer.sampler, "seed": seed} | changed
                reporters.append(TensorBoard(Path(log_dir).expanduser(), problem, shown, reference))
            trainer.callbacks += [IdleSettings(changed), *(stack.enter_context(closing(each)) for each in reporters)]
        result = fit_problem(problem, trainer, seed, device, se, Checkpoints(path, source=path) if path else None)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    return result


def _changed_settings(parts: dict[str, Any]) -> dict[str, Any]:
    """The components' settings that differ from their defaults, by their keys in the command."""
    mstep = parts["mstep"]
    changed = {} if mstep == "complete" or type(mstep) is Complete else {"mstep": mstep}
    for role in "method", "sampler":
        if isinstance(parts[role], Configured):
            changed |= {f"{role}.{name}": value for name, value in parts[role]._changed().items()}
    return changed


def problem_to_resume(checkpoint: Path | None, shards: Shards, **model: Any) -> TableProblem:
    """Build the problem from the table.

    If the checkpoint is from an earlier release that read this table differently, that release's rules are used.
    """
    header = read_checkpoint(checkpoint)[0] if checkpoint is not None and checkpoint.is_file() else None
    if (header := shards.all_gather(header)[0]) is None:
        return build_problem(**model, shards=shards)
    build = partial(build_problem, **model, shards=shards if header["fit"].get("reading") == "'shares'" else ALONE)
    if (rules := header.get("rules", header["format"])) == RULES:
        return build()
    return problem_of_earlier_release(build, rules, lambda rows: fingerprint(rows) == header["fit"]["data"])


@default_modes()
def fit_problem(
    problem: TableProblem,
    trainer: Trainer,
    seed: int = 0,
    device: str | torch.device = "auto",
    se: str = "auto",
    checkpoints: Checkpoints | None = None,
) -> Result:
    """Run the trainer and name its estimates. Warnings are stored on the Result, and are not raised."""
    began, kind = working_clock(), resolve_kind(se, problem)
    observations = problem.observations.to(resolve_device(device))
    identity = identify(trainer, observations, seed) if checkpoints or trainer.shards.size > 1 else {}
    require_one_fit(trainer.shards, identity)
    with checkpoints.attached(trainer, identity, problem.coding.specification.rules) if checkpoints else nullcontext():
        estimate = trainer(observations, seed)
        if kind != "observed":
            with trainer.threads(observations):
                estimate = estimate.with_errors_by_scores(kind, problem, seed)
    estimate = replace(estimate, notes=[*trainer.covariance.notes(problem.times), *estimate.notes])
    began -= checkpoints.earlier_seconds if checkpoints else 0
    ran_on = environment(observations.weights.device, trainer.shards.size)
    with trainer.threads(observations), torch.no_grad():
        return label(problem, estimate, seed, lambda: working_clock() - began, ran_on)
