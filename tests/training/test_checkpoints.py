import errno
import hashlib
import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import torchprobit
from torchprobit import ProbitError
from torchprobit.checkpoints.file import read_checkpoint
from torchprobit.training import Accelerated, Callback

STORED = Path(__file__).parents[1] / "stored"
EM = ["method=smc_em", "method.particles=100", "method.max_iterations=30", "method.reduction_iterations=5"]
SHORT_EM = ["method=smc_em", "method.particles=20", "method.max_iterations=4", "method.reduction_iterations=2"]


def numbers(folder):
    return json.loads(Path(folder, "result.json").read_text()) | {"seconds": None}


def iteration(folder):
    path = Path(folder, "checkpoint.bin")
    return read_checkpoint(path)[0]["iteration"] if path.exists() else -1


def fail_at_write(monkeypatch, count):
    """The disk fills up during the `count`-th file."""
    calls = iter(range(1, 1000))

    def fsync(descriptor):
        if next(calls) == count:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.slow
def test_a_process_that_is_killed_three_ways_ends_with_the_same_numbers(command):
    command(*EM, "hydra.run.dir=whole")
    words = [*EM, "checkpoint_seconds=0", "hydra.run.dir=cut (1)"]
    for how in signal.SIGINT, signal.SIGTERM, signal.SIGKILL:
        reached = iteration("cut (1)")
        with subprocess.Popen(
            [sys.executable, "-m", "torchprobit", *words, "threads=1"],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while process.poll() is None and iteration("cut (1)") < reached + 3:
                time.sleep(0.005)
            process.send_signal(how)
            said = process.communicate(timeout=120)[1]
        assert process.returncode == (130 if how == signal.SIGINT else -how)
        assert ("resume=" in said) == (how == signal.SIGINT)
        assert not Path("cut (1)/result.json").exists()
        words = ["resume=cut (1)"]
    reached = iteration("cut (1)")
    command(*words)
    assert f"Resumed after iteration {reached}." in Path("cut (1)/torchprobit.log").read_text()
    assert numbers("cut (1)") == numbers("whole")


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [[], ["latent=student", "dof=5", "covariance=ar1", "se=robust"], [*SHORT_EM, "sampler=gibbs", "sampler.burn_in=2"]],
    ids=["accelerated", "student", "gibbs"],
)
def test_a_full_disk_leaves_a_checkpoint_that_resumes(command, monkeypatch, words):
    command(*words, "hydra.run.dir=whole")
    last = numbers("whole")["iterations"]
    # The checkpoints after iterations 0 to the last are written, then fit.json and result.json.
    for count in 3, last + 3:
        fail_at_write(monkeypatch, count)
        with pytest.raises(SystemExit, match="No space left"):
            command(*words, "checkpoint_seconds=0", f"hydra.run.dir={count}")
        assert iteration(str(count)) == min(count - 2, last)
        assert not [*Path(str(count)).glob("*.partial"), *Path(str(count)).glob("result.json")]
        command(f"resume={count}")
        assert numbers(str(count)) == numbers("whole")


@pytest.mark.slow
def test_other_data_or_settings_and_damage_are_refused(command, households, monkeypatch):
    households.to_csv("table.csv")
    command("data=file", "data.path=table.csv", "data.formula=y1 + y2 ~ x", "checkpoint_seconds=0", "hydra.run.dir=run")
    path, result = Path("run/checkpoint.bin").resolve(), numbers("run")
    intact = path.read_bytes()
    changes = {
        "seed=1": "seed=0, not 1",
        "sampler.tilt=false": "sampler.tilt",
        "method=mcem": "sampler=GHK, not Gibbs",
        "data.formula=y1 + y3 ~ x": "other data",
    }
    for word, cause in changes.items():
        with pytest.raises(SystemExit, match=cause):
            command("resume=run", word)
    assert path.read_bytes() == intact
    assert not Path("run/error.txt").exists()
    damaged = {
        intact[:-1]: "checksum",
        intact[:-900] + bytes([intact[-900] ^ 1]) + intact[-899:]: "checksum",
        b"": "not a checkpoint",
        intact.replace(b" 3 ", b" 4 ", 1): "format 4",
    }
    for contents, cause in damaged.items():
        path.write_bytes(contents)
        with pytest.raises(SystemExit, match=cause):
            command("resume=run")
    with pytest.raises(SystemExit, match="not a run's folder"):
        command("resume=nowhere")
    path.write_bytes(intact)
    monkeypatch.chdir("run")
    command("resume=.", "hydra.run.dir=../copy")
    assert numbers("../copy") == result


@pytest.mark.slow
def test_a_resume_remembers_what_changed_and_spares_a_result_without_a_checkpoint(command):
    command("seed=30", "method.max_iterations=${seed}", "hydra.run.dir=run")
    command("resume=run", "se=robust")
    command("resume=run")
    assert numbers("run")["se_kind"] == "robust"
    Path("run/checkpoint.bin").unlink()
    with pytest.raises(SystemExit, match="has a result, and no checkpoint"):
        command("resume=run", "data=coal_miners")


@pytest.mark.slow
@pytest.mark.parametrize("words", [[], SHORT_EM, [*SHORT_EM, "latent=student", "dof=4", "sampler=gibbs"]])
def test_all_that_is_saved_has_a_name_in_the_schema(command, words):
    command(*words, "checkpoint_seconds=0", "hydra.run.dir=run")
    header, states = read_checkpoint(Path("run/checkpoint.bin"))
    assert "'own " not in repr(torch.load(io.BytesIO(states))["state"])
    config = OmegaConf.load("run/.hydra/config.yaml")
    assert all(key.split(".")[1] in config[key.split(".")[0]] for key in header["fit"] if "." in key)


class MakesFolder:
    def __reduce__(self):
        return os.mkdir, ("made",)


def test_loading_runs_no_code(households, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torchprobit.fit("y1 ~ x", households, checkpoint="saved")
    torch.save(MakesFolder(), state := io.BytesIO())
    header = read_checkpoint(Path("saved"))[0] | {"sizes": [len(state.getvalue())]}
    body = json.dumps(header).encode() + b"\n" + state.getvalue()
    Path("saved").write_bytes(b"torchprobit-checkpoint 1 " + hashlib.sha256(body).hexdigest().encode() + b"\n" + body)
    with pytest.raises(ProbitError, match="more than tensors"):
        torchprobit.fit("y1 ~ x", households, checkpoint="saved")
    assert not Path("made").exists()


class FirstIteration(Callback):
    def on_begin(self, trainer, state):
        self.iteration = state.iteration


@pytest.mark.parametrize("name", ["accelerated", "smc_em"])
def test_a_stored_checkpoint_of_format_1_resumes(name, tmp_path):
    (tmp_path / "saved").write_bytes((STORED / f"checkpoint_1_{name}.bin").read_bytes())
    method = Accelerated() if name == "accelerated" else torchprobit.training.MonteCarloEM(particles=20)
    frame, watch = pd.DataFrame({"a": [0, 0, 1, 1] + [0, 1] * 8, "b": [1, 1, 0, 0] + [0, 1] * 8}), FirstIteration()
    fit = torchprobit.fit(
        "a + b ~ 1", frame, method=method, checkpoint=tmp_path / "saved", callbacks=[watch], device="cpu"
    )
    assert watch.iteration == 2
    assert abs(fit.params.iloc[2] - np.sin(0.3 * np.pi)) < fit.bse.iloc[2] / 2


def test_a_method_with_a_state_of_its_own_kind_runs_without_checkpoints(households, tmp_path):
    class Own(Accelerated):
        def begin(self, components, state):
            state = super().begin(components, state)
            state.notes = set()
            return state

    with pytest.warns(UserWarning, match="cannot hold a set"):
        assert torchprobit.fit("y1 ~ x", households, method=Own(), checkpoint=tmp_path / "saved").converged
