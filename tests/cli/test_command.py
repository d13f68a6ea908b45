import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from events import hyperparameters
from hydra.utils import get_object
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchprobit
from torchprobit.assembly import METHODS, SAMPLERS, assemble
from torchprobit.cli.job import OPTIONAL
from torchprobit.cli.keys import CONF
from torchprobit.data.problem import build_problem

QUICK = ["method=smc_em", "method.particles=50", "method.max_iterations=4", "method.reduction_iterations=2"]


def read_result(folder):
    return json.loads(Path(folder, "result.json").read_text(), parse_constant=pytest.fail)


def test_a_file_gives_what_fit_gives(command, panel, capsys):
    frame = panel.frame.rename(columns={"t": "no", "x": "âge"})
    frame.to_csv("l'été, (2).csv", index=False)
    formula = "y ~ âge + I(âge ** 2)"
    command("data=file", "data.path=l'été, (2).csv", f"data.formula={formula}", "data.id=id", "data.occasion=no")
    (folder,) = Path("outputs/runs").iterdir()
    written, direct = read_result(folder), torchprobit.fit(formula, frame, id="id", occasion="no")
    assert (written["format"], written["n_obs"], written["outcomes"]) == (1, 120, ["0", "1", "2"])
    assert [c["estimate"] for c in written["coefficients"]] == pytest.approx(list(direct.params[:3]), abs=1e-3)
    assert written["sigma_se"][1][0] == pytest.approx(direct.bse["sigma[0, 1]"], abs=1e-3)
    assert "sigma[0, 1]" in capsys.readouterr().out


@pytest.mark.slow
def test_tensorboard_shows_the_sampler_and_the_parameters(command):
    command(*QUICK, "hydra.run.dir=run")
    events = EventAccumulator("run").Reload()
    expected = "sampler/ess sampler/acceptance sampler/kappa path/theta_box path/theta fit/loglik fit/q final/loglik"
    assert set(events.Tags()["scalars"]) >= {*expected.split(), "sigma/sigma[-2, 0]"}
    trace = events.Scalars("beta/age:smoke")
    assert [event.step for event in trace] == list(range(7))
    assert trace[-1].value == pytest.approx(read_result("run")["coefficients"][3]["estimate"])
    assert hyperparameters("run")["sampler"].string_value == "smc"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["data=file", "data.path=absent.csv", "data.formula=y ~ x"], "absent.csv"),
        (["data=file"], "data.path"),
        (["data.formula=wheeze ~ agee"], "agee"),
        (["data.formula=age ~ smoke"], "not binary"),
        (["sed=1"], "sed"),
        (["+sed=1"], "sed"),
        (["sampler=gobs"], "gobs"),
        (["+sampler.speed=11"], "speed"),
        (["method.precision=high"], "precision"),
        (["seed=-1"], "seed"),
        (["data=coal_miners", "start={beta:[0,0,0,0],sigma:[[1,2],[2,1]]}"], "not positive definite"),
        (["data=coal_miners", "invariance=first_variance"], "unidentified"),
        pytest.param(
            ["device=cuda"], "no CUDA", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has CUDA")
        ),
    ],
)
def test_a_mistake_ends_with_one_message(command, capsys, words, cause):
    with pytest.raises(SystemExit, match=cause):
        command(*words)
    assert not capsys.readouterr().err


def test_a_primary_config_may_leave_the_optional_keys_out(command):
    command("hydra.run.dir=first")
    config = OmegaConf.load("first/.hydra/config.yaml")
    assert {key: config.pop(key) for key in OPTIONAL} == OPTIONAL
    OmegaConf.save(config, "own.yaml")
    command("--config-dir", ".", "--config-name", "own", "hydra.run.dir=second")
    assert read_result("second")["coefficients"] == read_result("first")["coefficients"]


def test_help_shows_examples(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        command("--help")
    assert "torchprobit data=file" in capsys.readouterr().out


@pytest.mark.slow
def test_a_sweep_compares_variants_and_outlives_a_failure(command):
    with pytest.raises(SystemExit, match="4 of 8 jobs failed"):
        command(*QUICK, "sampler=smc,gibbs", "-m", "mstep.tolerance=-1,1e-4", "seed=0,1")
    (folder,) = Path("outputs/sweeps").iterdir()
    table = pd.read_csv(folder / "comparison.csv")
    assert table["failed"].tolist() == [2, 0, 2, 0]
    assert "tolerance must be" in table["error"][0]
    assert "tolerance must be" in (folder / "5" / "torchprobit.log").read_text()
    assert table["loglik"][1] == pytest.approx(np.mean([read_result(folder / job)["loglik"] for job in "23"]))
    assert (table.loc[1, ["spread", "spread2_x_seconds", "ess", "acceptance"]] > 0).all()
    assert set(hyperparameters(folder / "2")) == set(hyperparameters(folder / "7")) > {"mstep.tolerance", "sampler"}
    assert (folder / "comparison.png").exists()


@pytest.mark.parametrize(
    "path",
    sorted(set(CONF.glob("*/*.yaml")) - {CONF / "sampler/smc_paper.yaml"}),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_config_defaults_are_those_of_the_code(path):
    config = OmegaConf.to_container(OmegaConf.create({"device": "auto", "own": OmegaConf.load(path)}).own, resolve=True)
    config = config.get("method", config)
    for name, parameter in inspect.signature(get_object(config["_target_"])).parameters.items():
        if parameter.default is not parameter.empty and name != "sampler":  # A study's is the command's own key.
            assert np.array_equal(config[name], parameter.default), name


def test_the_commands_defaults_are_those_of_fit():
    config = OmegaConf.load(CONF / "config.yaml")
    defaults = {key: value for choice in config.pop("defaults")[1:] for key, value in choice.items()} | dict(config)
    for function in torchprobit.fit, assemble:
        for name, parameter in inspect.signature(function).parameters.items():
            assert name in ("sampler", "reference") or defaults.get(name, parameter.default) == parameter.default, name
    for name in METHODS:
        (choice,) = OmegaConf.load(CONF / f"method/{name}.yaml").defaults
        sampler = assemble(build_problem("y ~ 1", pd.DataFrame({"y": [0, 1]})), method=name).sampler
        assert type(sampler) is SAMPLERS[choice["override /sampler"]]


def test_fixed_values_and_structures_from_the_command(command):
    command("fixed=age=-0.1; sigma[-2, 1]=0.5", "se=robust", "hydra.run.dir=fixed")
    written = read_result("fixed")
    assert [c["term"] for c in written["coefficients"]] == ["Intercept", "smoke", "age:smoke"]
    assert (written["sigma"][0][3], written["se_kind"]) == (0.5, "robust")
    command("covariance=ar1", "hydra.run.dir=ar1")
    _, next_door, two_apart, _ = read_result("ar1")["sigma"][0]
    assert two_apart == pytest.approx(next_door**2)
