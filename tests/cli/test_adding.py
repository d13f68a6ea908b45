"""Adding to a sweep, resuming it, and comparing any runs."""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchprobit
from torchprobit.data import simulated
from torchprobit.training import Trainer

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")]
EM = ["method=smc_em", "method.particles=64", "method.reduction_iterations=0", "method.max_iterations=2"]
QUICK = ["data=simulated", "data.n=100", "data.p=2", "data.formula=y ~ x1", *EM]

KERNEL = """
import torch
from torchprobit.samplers.smc import Kernel

class Walk(Kernel):
    def move(self, population, density, generator):
        here = population.values
        there = here + {step} * torch.randn(here.shape, generator=generator)
        gain = density.log_prob(there) - density.log_prob(here)
        return there.where((torch.rand(gain.shape, generator=generator).log() < gain)[..., None], here)

class Child(Walk):
    pass
"""


@pytest.fixture
def sweep(command, monkeypatch):
    """Sweeps into one folder, and returns the number of EM fits that began."""
    begin, begun = Trainer.begin, []

    def counted(trainer, *arguments, **keywords):
        begun.append(type(trainer.method).__name__)
        return begin(trainer, *arguments, **keywords)

    def run(*words):
        begun.clear()
        command("-m", *words, "hydra.sweep.dir=sweep")
        return begun.count("MonteCarloEM")

    monkeypatch.setattr(Trainer, "begin", counted)
    return run


def runs_of(folder="sweep"):
    return pd.read_csv(f"{folder}/comparison.csv").set_index("variant")["runs"].to_dict()


def results():
    return {path: path.read_bytes() for path in Path("sweep").glob("*/result.json")}


def test_a_second_sweep_adds_to_the_first(sweep):
    assert sweep(*QUICK, "sampler=smc,gibbs", "seed=0,1") == 4
    first = results()
    assert sweep(*QUICK, "sampler=gibbs,ghk", "seed=1,2") == 3
    assert first.items() < results().items()
    assert runs_of() == {"sampler=smc": 2, "sampler=gibbs": 3, "sampler=ghk": 2}
    assert sweep("seed=1,2", *QUICK, "sampler=ghk") == 0
    assert len(pd.read_csv("sweep/comparison_runs.csv")) == 7
    assert {path.suffix for path in Path("sweep").glob("comparison.*")} == {".csv", ".tex", ".png", ".pdf"}


def test_jobs_that_would_be_identical_run_once(sweep):
    assert sweep(*QUICK, "sampler=smc,gibbs", "sampler.moves=1,2") == 3
    assert sweep(*QUICK, "sampler.moves=2", "sampler.zeta=2,2.0", "sampler.chain_length=4,8") == 0
    assert sweep(*QUICK, "sampler.moves=2", "sampler.zeta=1") == 1
    assert sorted(runs_of().values()) == [1] * 4


def test_a_changed_file_is_fitted_again_and_not_pooled(sweep):
    words = ["data=file", "data.path=rows.csv", "data.formula=y ~ x1", "data.id=id", "data.occasion=t", *EM, "seed=0,1"]
    for data_seed, expected in (0, 2), (0, 0), (1, 2):
        simulated(100, 2, data_seed).to_csv("rows.csv", index=False)
        assert sweep(*words) == expected
    assert [(name[:5], runs) for name, runs in runs_of().items()] == [("rows=", 2)] * 2


def test_an_edited_class_is_run_again_and_not_pooled(command, monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    words = [*QUICK, "sampler.kernel={_target_:edited.Child}", "reference=null"]
    for seed, step in enumerate(["0.5", "0.75"]):
        Path("edited.py").write_text(KERNEL.format(step=step))
        monkeypatch.delitem(sys.modules, "edited", raising=False)
        command("-m", *words, "seed=0,1", "hydra.sweep.dir=sweep")
        command(*words, f"seed={seed}", f"hydra.run.dir=runs/{seed}")
    assert [(name[:5], runs) for name, runs in runs_of().items()] == [("code=", 2)] * 2
    command("compare", "runs", "--reference", "null")
    assert list(runs_of("runs")) == list(runs_of())
    command("resume=sweep/0", "--trusted")
    assert "has been edited" in capsys.readouterr().err
    command("compare", "sweep", "--reference", "null")
    assert sorted(runs_of().values()) == [1, 1, 2]


def test_what_is_left_out_or_measured_from_other_rows_is_named(command, sweep, capsys):
    command(*QUICK, "data.seed=5", "hydra.run.dir=other")
    shutil.copytree("other", "again")
    sweep(*QUICK, "reference=other")
    assert "fitted to other rows" in capsys.readouterr().out
    assert sweep(*QUICK, "reference=other", "checkpoint_seconds=0") == 0
    capsys.readouterr()
    command("compare", "other", "again", "--reference", "other", "-o", "both")
    said = capsys.readouterr().out
    assert "settings and seed: again." in said
    assert "other rows" not in said


@pytest.mark.parametrize("is_of_a_release", [False, True])
def test_a_killed_sweep_is_finished(command, monkeypatch, is_of_a_release):
    words = ["-m", *QUICK, "checkpoint_seconds=0", "sampler=smc,gibbs", "seed=0,1"]
    command(*words, "hydra.sweep.dir=whole")
    step, taken = Trainer.step, []

    def cut_off(trainer, state):
        taken.extend([state.iteration] * (type(trainer.method).__name__ == "MonteCarloEM"))
        if len(taken) == 4:
            raise KeyboardInterrupt
        step(trainer, state)

    monkeypatch.setattr(Trainer, "step", cut_off)
    with pytest.raises(SystemExit):
        command(*words, "hydra.sweep.dir=sweep")
    if is_of_a_release:  # It recorded neither its commands nor what identifies a job, and made no folder ahead.
        Path("sweep/sweep.json").unlink()
        for job in range(2):
            old = json.loads((path := Path(f"sweep/{job}/job.json")).read_text())
            path.write_text(json.dumps({key: old[key] for key in ("varied", "ignored", "reference")}))
            shutil.rmtree(f"sweep/{job + 2}")
    command("resume=sweep")
    assert taken == [0, 1, 0, 1, 1, 0, 1, 0, 1]
    for job in range(4):
        assert torchprobit.load(f"sweep/{job}").params.equals(torchprobit.load(f"whole/{job}").params)
    assert runs_of() == runs_of("whole") == {"sampler=smc": 2, "sampler=gibbs": 2}
    with pytest.raises(SystemExit, match="resumed as it was, without seed=3"):
        command("resume=sweep", "seed=3")


def test_a_strangers_sweep_runs_no_code(command, sweep):
    sweep(*QUICK, "reference=null")
    (record,) = json.loads(Path("sweep/sweep.json").read_text())
    record["words"].append("sampler.kernel={_target_:os.mkdir,path:made}")
    Path("sweep/sweep.json").write_text(json.dumps([record]))
    with pytest.raises(SystemExit, match="could run code"):
        command("resume=sweep")
    assert not Path("made").exists()


def test_any_runs_are_compared_as_a_sweeps_are(command, sweep, capsys):
    sweep(*QUICK, "sampler=smc,gibbs", "seed=0,1")
    for name in "smc", "gibbs":
        for seed in 0, 1:
            command(*QUICK, f"sampler={name}", f"seed={seed}", f"hydra.run.dir=runs/{name}{seed}")
    command("compare", "runs", "--cost", "coordinates", "-o", "both")
    ours, theirs = (pd.read_csv(f"{folder}/comparison.csv", index_col=0).sort_index() for folder in ("both", "sweep"))
    columns = ["runs", "rmse", "bias", "coordinates", "rmse2_x_coordinates"]
    pd.testing.assert_frame_equal(ours[columns], theirs[columns])
    assert (ours["lower"] < ours["rmse2_x_coordinates"]).all()
    assert (ours["upper"] > ours["rmse2_x_coordinates"]).all()
    assert "mixes" not in capsys.readouterr().out

    stored = json.loads((path := Path("runs/smc0/result.json")).read_text())
    assert stored["environment"]["torchprobit"] == torchprobit.__version__
    stored["environment"] |= {"cpu": "Another", "torch": "1.0"}
    path.write_text(json.dumps(stored))
    command("compare", "runs/smc0", "runs/gibbs0", "-o", "mixed")
    said = capsys.readouterr().out
    assert all(text in said for text in ("mixes versions", "torch 1.0", "mixes machines", "cpu Another"))
    with pytest.raises(SystemExit, match="no finished run in nowhere"):
        command("compare", "nowhere")


def test_the_runs_of_a_release_are_compared(command, capsys):
    stored = Path(__file__).parents[1] / "stored/release_2/finished"
    command("compare", str(stored / "factors"), str(stored / "factors_ghk"), "--reference", "null", "-o", "old")
    assert len(runs_of("old")) == 2
