"""Sweeps and ablations as a researcher runs them."""

import re
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra.utils import instantiate
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchprobit
from torchprobit.assembly import SAMPLERS
from torchprobit.cli.keys import CONF
from torchprobit.data import simulated
from torchprobit.reporting.jobs import Job
from torchprobit.samplers import SMC
from torchprobit.training import MonteCarloEM, Trainer

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")]
SMALL = ["data=simulated", "data.n=150", "data.p=2", "data.formula=y ~ x1"]
EM = [*SMALL, "method=smc_em", "method.particles=64", "method.reduction_iterations=0"]
QUICK = [*EM, "method.max_iterations=3"]


def events(folder):
    (file,) = {path.parent for path in Path(folder).rglob("events.*")}
    return EventAccumulator(str(file)).Reload()


def test_errors_are_measured_from_the_maximum_of_each_data_set(command):
    varied = ["method.max_iterations=1,25", "data.seed=0,1", "seed=0,1"]
    command("-m", *EM, "start={beta:[0,0],sigma:[[1,0],[0,1]]}", "sampler=ghk", *varied, "hydra.sweep.dir=sweep")
    table = pd.read_csv("sweep/comparison.csv")
    assert table[["variant", "runs", "rank"]].to_numpy().tolist() == [
        ["method.max_iterations=1", 4, 2],
        ["method.max_iterations=25", 4, 1],
    ]
    assert len(list(Path("sweep/references").glob("*.json"))) == 2
    exact = [torchprobit.fit("y ~ x1", simulated(150, 2, seed), id="id", occasion="t") for seed in (0, 0, 1, 1)]
    errors = np.array(
        [(torchprobit.load(f"sweep/{job}").params - own.params) / own.bse for job, own in enumerate(exact)]
    )
    cut_off = table.iloc[0]
    assert [cut_off.rmse, cut_off.bias] == pytest.approx(np.sqrt([(errors**2).mean(), (errors.mean(0) ** 2).mean()]))
    assert cut_off.bias > 3 * cut_off.bias_se > 3 * cut_off.spread / 2
    assert Path("sweep/3/method.max_iterations=1,data.seed=1,seed=1").is_dir()
    assert events("sweep/3").Scalars("fit/distance")[-1].value == pytest.approx(np.sqrt((errors[3] ** 2).mean()))


def test_a_setting_goes_to_the_variants_that_have_it(command, capsys):
    command("-m", *QUICK, "sampler=smc,gibbs", "sampler.moves=1,2", "sampler.chains=8", "hydra.sweep.dir=sweep")
    table = pd.read_csv("sweep/comparison.csv")
    assert table["variant"].tolist() == ["sampler=smc sampler.moves=1", "sampler=smc sampler.moves=2", "sampler=gibbs"]
    assert table["runs"].tolist() == [1, 1, 1]
    assert table["loglik"].is_unique
    assert table["measured_ess"].gt(0).all()
    assert "sampler.moves has no effect: Gibbs" in capsys.readouterr().err
    # The likelihood at the common start is the same for all, and only SMC carries one of its own.
    assert len({events(f"sweep/{job}").Scalars("fit/loglik")[0].value for job in range(3)}) == 1
    assert ["fit/carried_loglik" in events(f"sweep/{job}").Tags()["scalars"] for job in (0, 2)] == [True, False]
    lowest, highest = (events("sweep/0").Scalars(f"path/theta_box_{end}")[-1].value for end in ("lowest", "highest"))
    assert lowest < events("sweep/0").Scalars("path/theta_box")[-1].value < highest
    command("resume=sweep/2")
    with pytest.raises(SystemExit, match=r"Did you mean sampler\.moves\?"):
        command("-m", *QUICK, "sampler=smc,gibbs", "sampler.movs=2")


@pytest.mark.parametrize(
    ("word", "advice"),
    [
        ("covarience=ar1", "Did you mean covariance?"),
        ("precision=0.1", "Did you mean method.precision?"),
        ("sampler.moves=2", "It is a setting of sampler=smc and sampler=smc_paper."),
        ("zzz=1", "--help lists them"),
    ],
)
def test_a_stray_key_gets_advice(command, word, advice):
    with pytest.raises(SystemExit, match=re.escape(advice)):
        command(word)


@pytest.mark.parametrize(
    ("words", "idle"),
    [
        ([*SMALL, "data.p=4", "mstep=conditional", "method.precision=0.1"], ["mstep"]),
        ([*SMALL, "method.precision=0.1", "sampler.resample_from=2"], ["method.precision", "sampler.resample_from"]),
        ([*QUICK, "sampler.kernel=gibbs", "sampler.acceptance=0.5", "sampler.moves=2"], ["sampler.acceptance"]),
        ([*QUICK, "start=independent", "sampler.zeta=1", "method.reduction=step"], ["method.reduction"]),
        ([*QUICK, "mstep=conditional", "sampler.step_rule=exact", "sampler.zeta=1"], ["sampler.zeta"]),
    ],
)
def test_idle_settings_are_named(command, capsys, words, idle):
    command(*words)
    assert re.findall(r"(\S+) has no effect", capsys.readouterr().err) == idle


def test_acceleration_shortens_only_what_was_not_given(command):
    for words, lengths in ([], (3, 10)), (["method.min_iterations=25", "method.reduction_iterations=0"], (25, 0)):
        command(*SMALL, "method=smc_em", "method.particles=64", "method.acceleration=louis", *words, "hydra.run.dir=.")
        assert sum(lengths) <= torchprobit.load(".").iterations < sum(lengths) + 20
    assert MonteCarloEM(acceleration="louis").reduction_iterations == 10
    assert MonteCarloEM(acceleration="louis", reduction_iterations=40).reduction_iterations == 40


def test_each_departure_from_the_paper_has_an_effect(command):
    ours, paper = OmegaConf.load(CONF / "sampler/smc.yaml"), OmegaConf.load(CONF / "sampler/smc_paper.yaml")
    del paper["defaults"]
    assert instantiate(OmegaConf.merge(ours, paper))._settings() == SAMPLERS["smc_paper"]()._settings()
    frame, start = simulated(20, 4), torchprobit.model.Parameters([0.3, -3], np.eye(4) / 2 + 0.5)
    method = MonteCarloEM(particles=32, max_iterations=2, reduction_iterations=0)
    changes = [
        {},
        *({key: value} for key, value in paper.items()),
        {"zeta": 1},
        {"least_step": 0.2},
        {"ess_target": 0.6},
    ]
    fits = [
        torchprobit.fit("y ~ x1", frame, id="id", occasion="t", method=method, sampler=SMC(**own), start=start)
        for own in changes
    ]
    assert not [own for own, fit in zip(changes[1:], fits[1:], strict=True) if fit.params.equals(fits[0].params)]


def test_the_values_in_the_help_are_those_allowed(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        command("--help")
    listed = dict(re.findall(r"^  (\S+): (\w+, .*)$", capsys.readouterr().out.split("Allowed values")[1], re.MULTILINE))
    assert len(listed) > 12
    for key in set(listed) - {"prior", "device", "rotation"}:
        with pytest.raises(SystemExit, match="Choose from") as refusal:
            command(*QUICK, f"{key}=zzz")
        assert set(re.findall(r"\w+", str(refusal.value).split("Choose from")[1])) == set(listed[key].split(", "))
    command("--version")
    assert capsys.readouterr().out == f"torchprobit {version('torchprobit')}\n"


def test_a_requeued_job_goes_on_from_its_checkpoint(command, monkeypatch):
    words = ["-m", *EM, "method.max_iterations=6", "checkpoint_seconds=0", "reference=null"]
    command(*words, "hydra.sweep.dir=whole")
    step, taken = Trainer.step, []

    def cut_off(trainer, state):
        taken.append(state.iteration)
        if len(taken) == 4:
            raise KeyboardInterrupt
        step(trainer, state)

    monkeypatch.setattr(Trainer, "step", cut_off)
    with pytest.raises(SystemExit):
        command(*words, "hydra.sweep.dir=cut")
    command(*words, "hydra.sweep.dir=cut")
    assert taken == [0, 1, 2, 3, 3, 4, 5]
    assert torchprobit.load("cut/0").params.equals(torchprobit.load("whole/0").params)


@pytest.mark.parametrize("value", ["../../x", "a/b\\c\0", "é" * 300, "'y ~ a:b * <c>'", "x.tfevents"])
def test_a_runs_name_is_one_harmless_part_of_a_path(value, tmp_path):
    (folder := tmp_path / Job({"data.path": value}).name).mkdir()
    assert (folder.resolve().parent, "tfevents" in folder.name) == (tmp_path.resolve(), False)
    assert folder.name.startswith("data.path=")


def test_fit_logs_what_the_command_does(command, capsys):
    command(*QUICK, "sampler.moves=2", "hydra.run.dir=run")
    model = {"formula": "y ~ x1", "frame": simulated(150, 2), "id": "id", "occasion": "t"}
    method = MonteCarloEM(particles=64, max_iterations=3, reduction_iterations=0)
    sampler = SMC(moves=2, chain_length=3)
    torchprobit.fit(
        **model, method=method, sampler=sampler, log_dir="own", progress=True, reference=torchprobit.fit(**model)
    )
    theirs, ours = events("run"), events("own")
    assert set(ours.Tags()["scalars"]) == {*theirs.Tags()["scalars"], "fit/distance", "final/rmse", "Overview/1 rmse"}
    assert [each.value for each in ours.Scalars("fit/loglik")] == [each.value for each in theirs.Scalars("fit/loglik")]
    said = capsys.readouterr().err
    assert "iteration 2, log-likelihood" in said
    assert re.findall(r"(\S+) has no effect", said) == ["chain_length"]
    assert "_hparams_/experiment" not in ours.PluginTagToContent("hparams")


def test_thetas_path_has_one_axis_for_samplers_of_any_length(command):
    words = [*QUICK, "data.n=8", "method.max_iterations=2", "reference=null"]
    command("-m", *words, "sampler=smc,smc_paper", "sampler.ess_target=0.72", "hydra.sweep.dir=sweep")
    short, long = (events(f"sweep/{job}") for job in (0, 1))
    assert long.Scalars("sampler/steps")[0].value > 3 * short.Scalars("sampler/steps")[0].value
    for own in short, long:
        path = own.Scalars("Overview/6 theta")
        assert [each.step for each in path] == [*range(1, 101)]
        assert path[-1].value == pytest.approx(3)
        assert np.all(np.diff([each.value for each in path]) >= 0)
