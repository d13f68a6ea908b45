"""Other tools' fits. Each gives None unless it is installed and takes the model."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchprobit.model import Observations, SharedCovariates

#: Seconds, and what was computed.
Timed = tuple[float, np.ndarray]
#: Of a package that needs more than to be installed.
R_NEEDS = {"mvtnorm": "stopifnot(packageVersion('mvtnorm') >= '1.2'); library(qrng)"}


def in_r(script: str, tables: list[torch.Tensor], *numbers: int) -> Timed | None:
    """Runs one of the R scripts here, whose name begins with that of its package."""
    if not _has(script.split("_")[0]):
        return None
    with tempfile.TemporaryDirectory() as folder:
        for place, table in enumerate(tables):
            np.savetxt(f"{folder}/{place}", table)
        words = ["Rscript", Path(__file__).resolve().with_name(script), *range(len(tables)), *numbers]
        seconds, *found = map(float, subprocess.check_output([*map(str, words)], cwd=folder).split())
    return seconds, np.array(found)


def groups_in_r(package: str, tables: list[pd.DataFrame], formula: str, effort: int) -> np.ndarray | None:
    """A row for each table, as `groups_peer.R` prints it."""
    if not _has(package):
        return None
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(table.assign(table=place) for place, table in enumerate(tables)).to_csv(
            path := f"{folder}/tables.csv"
        )
        words = ["Rscript", Path(__file__).resolve().with_name("groups_peer.R"), package, path, formula, effort]
        return np.loadtxt(subprocess.check_output([*map(str, words)], text=True).splitlines(), ndmin=2)


def _has(package: str) -> bool:
    check = ["Rscript", "-e", R_NEEDS.get(package, f"library({package})")]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode


def exact_peer(package: str, observations: Observations, points: int) -> Timed | None:
    design = observations.design
    columns = [design.means(unit).flatten() for unit in torch.eye(design.n_coefficients, dtype=torch.float64)]
    table = torch.stack([(observations.lower == 0).flatten().double(), *columns], dim=1)
    return in_r(f"{package}_peer.R", [table], design.n_outcomes, points)


def two_stage(observations: Observations) -> Timed | None:
    if not importlib.util.find_spec("multivariate_probit") or not isinstance(observations.design, SharedCovariates):
        return None
    from multivariate_probit import MultivariateProbit

    x, y = observations.design.covariates.numpy()[:, 1:], (observations.lower == 0).numpy().astype(int)
    began = time.perf_counter()
    model = MultivariateProbit(dependence="pairwise", cv=None).fit(x, y)
    seconds = time.perf_counter() - began
    beta = [[margin.intercept_, *margin.coef_] for margin in model.inner_models_]
    return seconds, np.concatenate([np.ravel(beta), model.correlation_[np.triu_indices(y.shape[1], 1)]])


def pybhatlib(observations: Observations) -> Timed | None:
    if not importlib.util.find_spec("pybhatlib") or not isinstance(observations.design, SharedCovariates):
        return None
    from pybhatlib.models.morp import MORPControl, MORPModel

    x = pd.DataFrame(observations.design.covariates.numpy()[:, 1:]).add_prefix("x")
    y = pd.DataFrame((observations.lower == 0).numpy().astype(int)).add_prefix("y")
    spec = {f"{own}_{term}": {name: term if name == own else "sero" for name in y} for own in y for term in x}
    began = time.perf_counter()
    model = MORPModel(y.join(x), list(y), spec, [2] * y.shape[1], MORPControl(verbose=0)).fit()
    seconds = time.perf_counter() - began
    beta = np.column_stack([-np.ravel(model.thresholds), model.params[: len(spec)].reshape(y.shape[1], -1)])
    return seconds, np.concatenate([beta.ravel(), model.correlation_matrix[np.triu_indices(y.shape[1], 1)]])


def sjsdm(x: np.ndarray, y: np.ndarray, n_factors: int) -> tuple[float, np.ndarray, np.ndarray] | None:
    """Its Python core, with the defaults of its R package: seconds, and coefficients and sigma in correlation form."""
    if not importlib.util.find_spec("sjSDM_py"):
        return None
    from sjSDM_py import Model_sjSDM, optimizer_RMSprop

    x, began, model = np.column_stack([np.ones(len(x)), x]), time.perf_counter(), Model_sjSDM()
    model.add_env(x.shape[1], y.shape[1], hidden=[], activation=["linear"], bias=[False], intercept=True)
    optimiser = optimizer_RMSprop(lr=0.01, weight_decay=1e-4, momentum=0.1)
    model.build(df=n_factors, optimizer=optimiser, link="probit", alpha=1.70169, scheduler=False)
    model.fit(x, y, batch_size=len(x) // 10, epochs=100, sampling=100, verbose=False)
    seconds, scale = time.perf_counter() - began, np.sqrt(model.covariance.diagonal())
    return seconds, model.env_weights[0] / scale[:, None], model.covariance / np.outer(scale, scale)
