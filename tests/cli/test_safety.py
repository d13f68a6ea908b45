"""Limits, folders from other people, and Ctrl-C."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml

import torchprobit
from torchprobit import ProbitError, memory


@pytest.mark.slow
@pytest.mark.parametrize(
    "word",
    [
        "+data._target_=os.mkdir",
        "sampler._target_=os.mkdir",
        "+experiment={_target_:os.mkdir,path:made}",
        "start=${oc.decode:made}",
        "+hydra.callbacks.own.x=1",
        "sampler=../../../../own",
        "--config-dir=run",
        'data.formula=\'breathless ~ I(age + (open("made", "w") is None))\'',
    ],
)
def test_a_folder_runs_no_code_unless_it_is_trusted(command, word):
    command("data=coal_miners", "hydra.run.dir=run")
    Path("run/.hydra/overrides.yaml").write_text(yaml.safe_dump(["data=coal_miners", "trusted=true", word]))
    with pytest.raises(SystemExit, match="--trusted"):
        command("resume=run")
    assert not Path("made").exists()


@pytest.mark.slow
@pytest.mark.parametrize("word", ["--trusted", "trusted=true"])
def test_a_trusted_folder_resumes_and_is_not_trusted_next_time(command, word):
    command("data=coal_miners", "data.formula=breathless ~ I(age - age.mean())", "hydra.run.dir=run")
    command("resume=run", word, "se=robust")
    assert torchprobit.load("run", trusted=True).se_kind == "robust"
    with pytest.raises(SystemExit, match="--trusted"):
        command("resume=run")


@pytest.mark.slow
def test_the_options_of_a_file_from_the_command(command, households):
    households.assign(x=households.x.mask(households.urban == 1, -99)).to_excel("book.xlsx", sheet_name="2024")
    for missing in "-99", "[-99,-98]", "-98,-99", "x: -99":
        model = "data=file", "data.path=book.xlsx", "data.formula=y1 ~ x", "data.sheet=2024"
        command(*model, f"data.missing={missing}", "hydra.run.dir=run")
        assert torchprobit.load("run").nobs == (households.urban == 0).sum()
    command(*model, "hydra.run.dir=run")
    assert "data.missing=x: -99" in torchprobit.load("run").summary()


def test_an_absurd_number_of_particles_is_refused(household_fit):
    with pytest.raises(ProbitError, match="n_particles is 1,000,000,000"):
        household_fit.probability("all", n_particles=10**9)


def test_the_memory_check_respects_rlimits_cgroups_and_the_device(monkeypatch, tmp_path):
    memory.require_memory(3e8, "These")
    with monkeypatch.context() as patch:
        patch.setattr(resource, "getrlimit", lambda kind: (2 * 10**8 if kind == resource.RLIMIT_AS else -1, -1))
        with pytest.raises(ProbitError, match=r"may have 0\.2 GB"):
            memory.require_memory(3e8, "These")
    (tmp_path / "jobs/7").mkdir(parents=True)
    for name, text in {"own": "0::/jobs/7\n", "jobs/7/memory.max": "max\n", "jobs/memory.max": "100000000\n"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    with pytest.raises(ProbitError, match=r"may have 0\.1 GB"):
        memory.require_memory(3e8, "These")
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(total_memory=4e8))
    memory.require_memory(3e8, "These", torch.device("cuda"))
    with pytest.raises(ProbitError, match=r"cuda has 0\.4 GB"):
        memory.require_memory(5e8, "These", torch.device("cuda"))


def test_ctrl_c_during_the_imports_prints_nothing(tmp_path):
    (tmp_path / "hydra.py").write_text("import os, signal, time\nos.kill(os.getpid(), signal.SIGINT)\ntime.sleep(60)")
    done = subprocess.run(
        [sys.executable, "-m", "torchprobit"],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (130, b"")
