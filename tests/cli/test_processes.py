"""Real processes, on the loopback interface."""

import dataclasses
import io
import json
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from factor_models import Items
from mixed_models import Survey
from omegaconf import OmegaConf
from processes import ENVIRONMENT

import torchprobit
from torchprobit.checkpoints.file import read_checkpoint
from torchprobit.cli.processes import set_threads

pytestmark = pytest.mark.slow


def assert_agree(one, other):
    assert (abs(one.params - other.params) < 4 * np.hypot(one.mc_error, other.mc_error) * other.bse + 1e-6).all()
    assert abs(one.llf - other.llf) < 4 * np.hypot(one.llf_mc_se, other.llf_mc_se) + 1e-3
    assert np.allclose(one.bse, other.bse, rtol=0.03)
    assert (one.nobs, one.converged) == (other.nobs, True)


def test_torchrun_agrees_with_one_process(command):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    loopback = ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = subprocess.run(
        [*torchrun, *loopback, "-m", "torchprobit", "se=robust"],
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Log-likelihood") == 1
    (folder,) = Path("outputs/runs").iterdir()
    assert len(list(folder.glob("events.*"))) == 1
    command("se=robust", "hydra.run.dir=alone")
    assert_agree(torchprobit.load(folder), torchprobit.load("alone"))


WORKER = """
import json, sys, pandas as pd, torch.distributed as dist, torchprobit
dist.init_process_group("gloo")
for name, options in json.loads(sys.argv[1]).items():
    if options.pop("em", False):
        options["method"] = torchprobit.training.MonteCarloEM(particles=256, reduction_iterations=20)
    fit = torchprobit.fit(frame=pd.read_csv(f"{name}.csv"), distributed=True, **options)
    fit.save(f"{name}{dist.get_rank()}.json")
try:
    torchprobit.fit("y1 ~ x", pd.read_csv("uneven.csv")[dist.get_rank() :], distributed=True)
except torchprobit.ProbitError as error:
    sys.exit(str(error))
"""


SHARE_WORKER = """
import json, sys, torch.distributed as dist, torchprobit
from torchprobit.data.reading.parquet_files import ParquetFiles
dist.init_process_group("gloo")
read, frame = [], ParquetFiles.frame
ParquetFiles.frame = lambda *given: read.append(len(found := frame(*given))) or found
for name, options in json.loads(sys.argv[1]).items():
    try:
        fit = torchprobit.fit(**options, distributed=True, checkpoint=f"{name}.bin")
        fit.save(f"{name}{dist.get_rank()}.json")
    except torchprobit.ProbitError as error:
        print(error, file=sys.stderr)
print(read[0], file=sys.stderr)
"""


def write_sorted_tables(n=6000):
    """Sorted, so that no share has every level or the whole of a range."""
    rng = np.random.default_rng(0)
    x, noise = np.sort(rng.gamma(2, size=n)), rng.normal(size=(n, 1)) + rng.normal(size=(n, 3))
    region = np.select([x < 0.5, x < 3, x < 3.02], ["west", "North", "isle"], "east").astype(object)
    region[(x > 2) & (x < 2.2)] = "north"
    z = noise + np.log(x)[:, None] / 2
    wide = pd.DataFrame({"x": x, "region": region, "town": np.arange(n) % 70, "w": rng.uniform(0.001, 0.002, n)})
    wide = wide.assign(y1=z[:, 0] > 0, y2=(z[:, 1] > 0) | (region == "isle"), grade=np.digitize(z[:, 2], [-1, 0, 1]))
    wide = wide.assign(late=(x > 7) * 1.0, twice=2 * x, u=rng.normal(size=n), mode=np.array([*"cab"])[z.argmax(1)])
    wide = wide.assign(pay=np.where(wide.y1, z[:, 1].clip(max=1), np.nan), high=np.ceil(z[:, 2]).clip(min=0))
    wide["far"] = x > 3
    wide["low"] = (wide.high - 1).where(wide.high > 0)
    wide.loc[[3, n - 3], "u"], wide.loc[[5, n - 5], "town"] = np.nan, -99
    wide.loc[x < 2, "grade"] = wide.grade.clip(upper=2)
    Path("wide").mkdir()
    for part, rows in enumerate(np.array_split(np.arange(n), 2)):
        wide.iloc[rows].to_parquet(f"wide/{part}.parquet")
    visits = [wide[["x"]].assign(id=range(n), week=f"Week {t}", y=z[:, i] > 0) for i, t in enumerate((2, 10, 11))]
    pd.concat(visits).to_parquet("long.parquet", row_group_size=2500)
    return wide


def test_processes_read_their_shares_of_parquet_files(start):
    wide = write_sorted_tables()
    fits = {
        "groups": {"formula": "y1 ~ x", "id": "town", "covariance": "exchangeable", "se": "robust"},
        "knots": {"formula": "y1 + y2 ~ bs(x, df=4) + center(u):late", "sampling_weights": "w", "cluster": "town"},
        "separated": {"formula": "y1 ~ scale(x) + twice; y2 ~ region + u"},
        "prior": {"formula": "grade + y2 ~ region + late", "response": "ordinal", "prior": "weak", "weights": "w"},
        "mixed": {"formula": "y1 ~ x + late; censored(pay, upper=1) + interval(low, high) ~ x"},
        "levels": {"formula": "y1 + continuous(u) ~ x", "covariance_by": "far"},
        "choice": {"formula": "mode ~ 0 | u", "response": "multinomial", "covariance": "independent"},
        "long": {"formula": "y ~ poly(x, 2)", "frame": "long.parquet", "id": "id", "occasion": "week"},
        "refused": {"formula": "y1 + y2 ~ I(x - x.mean())"},
    }
    fits = {name: {"frame": "wide"} | options for name, options in fits.items()}
    said = [process.communicate(timeout=300)[1] for process in start(*[["-c", SHARE_WORKER, json.dumps(fits)]] * 2)]
    assert [text.split()[-1] for text in said] == ["3000", "3000"], said
    assert "depends on other rows" in said[0]
    del fits["refused"]
    for name, options in fits.items():
        with warnings.catch_warnings(action="ignore", category=torchprobit.ProbitWarning):
            whole = torchprobit.fit(**options | ({} if name == "long" else {"frame": wide}))
            shared, finite = torchprobit.load(f"{name}1.json"), whole.bse.notna()
            assert list(shared.params.index) == list(whole.params.index)
            assert (abs(shared.params - whole.params) / whole.bse)[finite].max() < 1e-3
            assert np.allclose(shared.bse, whole.bse, rtol=1e-4, equal_nan=True)
            assert (shared.llf, shared.nobs) == pytest.approx((whole.llf, whole.nobs))
            assert (shared.diverging, [*map(str, shared.warnings)]) == (whole.diverging, [*map(str, whole.warnings)])
            assert np.allclose(shared.predict().dropna(), whole.predict(), atol=1e-4)
            assert len(shared._fitted.table) < len(whole._fitted.table) / 4
    assert whole.sigma.index.tolist() == ["Week 2", "Week 10", "Week 11"]
    shared = torchprobit.load("separated0.json")
    assert shared.diverging == ["y2: region[T.isle]"]
    wide[:10].to_parquet("wide/1.parquet")
    assert shared.marginal_effects(data=wide.dropna(), variables="u").se.notna().all()
    with pytest.raises(torchprobit.ProbitError, match="does not hold its rows"):
        shared.predict()


def test_uneven_and_empty_shards(start, households):
    frame = households.assign(grade=households.y1 + households.urban, town=np.arange(400) // 5)
    tables = {"uneven": frame, "em": frame, "empty": pd.DataFrame({"y": [0, 1], "n": [30, 10]})}
    tables["factor"] = (items := Items()).frame
    sizes = np.minimum(np.arange(400) // 3, 93)  # The last group has 121 rows.
    tables["groups"] = tables["ragged"] = frame.assign(
        id=sizes, t=np.arange(400) % 130, town=sizes % 20, y1=frame.y1.astype(bool) & (sizes % 4 > 0)
    )
    tables["mixed"] = Survey().frame.assign(
        income=lambda own: own.income.where(own.owns == 1), z=lambda own: own.index % 7
    )
    fits = {
        "mixed": {"formula": "owns ~ x + z; continuous(income) + censored(spend, lower=0) ~ x", "prior": "weak"},
        "groups": {"formula": "y1 ~ x", "id": "id", "covariance": "exchangeable", "cluster": "town"},
        "ragged": {"formula": "y1 ~ x", "id": "id", "occasion": "t", "covariance": "ar1", "cluster": "town"},
        "factor": {"formula": items.formula, "cluster": "town", **items.options},
        "uneven": {"formula": "grade + y2 ~ x", "response": "ordinal", "cluster": "town"},
        "empty": {"formula": "y ~ 1", "weights": "n"},
        "em": {"formula": "y1 ~ x; y2 ~ urban", "sampler": "ghk"},
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv")
    processes = start(*[["-c", WORKER, json.dumps(fits | {"em": fits["em"] | {"em": True}})]] * 3)
    said = [process.communicate(timeout=300)[1] for process in processes]
    assert "other data" in said[1], said
    assert "has stopped" in said[0]
    for name, options in fits.items():
        first, last = torchprobit.load(f"{name}0.json"), torchprobit.load(f"{name}2.json")
        assert first.params.equals(last.params)
        alone = torchprobit.fit(frame=tables[name], **options)
        assert_agree(first if first.mc_error else dataclasses.replace(first, mc_error=0.01), alone)


def test_a_dead_or_frozen_worker_ends_the_job_and_it_resumes(start):
    words = [
        "-m",
        "torchprobit",
        "method=smc_em",
        "method.particles=100",
        "method.max_iterations=30",
        "method.reduction_iterations=5",
    ]
    words += ["checkpoint_seconds=0", "hydra.run.dir=run"]
    path, reached = Path("run/checkpoint.bin"), 0
    for how in signal.SIGKILL, signal.SIGSTOP:
        first, second = start(words, words, TORCHPROBIT_TIMEOUT="15")
        while first.poll() is None and not (path.exists() and read_checkpoint(path)[0]["iteration"] > reached):
            time.sleep(0.005)
        second.send_signal(how)
        said = first.communicate(timeout=120)[1]
        assert "has stopped or does not answer" in said
        assert first.returncode == 1
        assert "Traceback" not in said
        reached = read_checkpoint(path)[0]["iteration"]
        words = [*words, "resume=run"] if how == signal.SIGKILL else words
    for own in words, [*words[:-2], "hydra.run.dir=whole"]:
        assert [process.wait(timeout=300) for process in start(own, own)] == [0, 0]
    assert torchprobit.load("run").params.equals(torchprobit.load("whole").params)


@pytest.mark.parametrize("launcher", ["parallel", "slurm_local"])
def test_a_launcher_runs_a_sweep_with_a_thread_for_each_job(launcher, command):
    words = [
        sys.executable,
        "-m",
        "torchprobit",
        "-m",
        f"hydra/launcher={launcher}",
        "seed=0,1",
        "hydra.sweep.dir=sweep",
    ]
    subprocess.run(words, env=os.environ | {"OMP_NUM_THREADS": "2"}, check=True, timeout=300)
    assert pd.read_csv("sweep/comparison.csv").converged.tolist() == [2]
    assert torch.load(io.BytesIO(read_checkpoint(Path("sweep/1/checkpoint.bin"))[1]))["threads"] == 1
    command("seed=1", "hydra.run.dir=alone")
    assert torchprobit.load("sweep/1").params.equals(torchprobit.load("alone").params)


def test_the_slurm_config_composes(command, capsys):
    command("hydra/launcher=slurm", "hydra.launcher.partition=short", "--cfg", "hydra", "--package", "hydra.launcher")
    launcher = OmegaConf.create(capsys.readouterr().out)
    assert (launcher._target_.split(".")[-1], launcher.partition) == ("SlurmLauncher", "short")


@pytest.mark.parametrize(("launcher", "threads"), [({"n_jobs": 3}, 5), ({"n_jobs": -1}, 1), ({"cpus_per_task": 4}, 4)])
def test_jobs_share_the_cores(launcher, threads, monkeypatch):
    chosen = []
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(16), raising=False)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    set_threads("auto", OmegaConf.create(launcher))
    assert chosen == [threads]
