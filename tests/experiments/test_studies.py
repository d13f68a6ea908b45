"""Each study at a small setting."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchprobit import ProbitError, fit
from torchprobit import data as datasets
from torchprobit.data import simulated
from torchprobit.experiments import six_cities
from torchprobit.experiments.ablation import Ablation
from torchprobit.reporting.output import write_table
from torchprobit.samplers import SMC, Gibbs

pytestmark = pytest.mark.slow


@pytest.fixture
def study(command):
    def run(name, settings):
        command(f"experiment={name}", *(f"experiment.{word}" for word in settings.split()), "hydra.run.dir=.")
        return pd.read_csv(f"{name}.csv", index_col=0)

    return run


def test_scaling(study):
    table = study("scaling", "dimensions=[2] runs=8 particles=500 depth=10")
    # A step that keeps 80% of the mass lowers the log probability by 0.22.
    assert table["slope"][2] == pytest.approx(1 / 0.22, rel=0.3)
    assert table["slope, smc_paper"][2] > 0
    assert Path("scaling.png").exists()


def test_smc_vs_gibbs(study):
    table = study("smc_vs_gibbs", "correlations=[0.5] runs=10 particles=1000 beside=null")
    assert table.shape == (1, 3)
    assert 0 < table["SMC"][0.5] < 0.3
    assert Path("smc_vs_gibbs.png").exists()


def test_six_cities(study):
    table = study("six_cities", "particles=800 iterations=25 reduction_iterations=1 beside=null")
    ours, papers = table.loc["log-likelihood"].to_numpy().reshape(-1, 2).T
    # An iterate's Monte Carlo error costs about D r / 2M, for 10 parameters, 10 times as much information missing as
    # observed, and 400 effective particles. Independence is 115 lower.
    assert ours == pytest.approx(papers, abs=2 * 10 * 10 / (2 * 400))


def test_one_variance(study):
    table = study(
        "one_variance", "particles=800 iterations=25 reduction_iterations=1 intercepts=[-1.241,-1.6] beside=null"
    )
    ours, papers = table.loc["log-likelihood"].to_numpy().reshape(-1, 2).T
    assert ours == pytest.approx(papers, abs=2 * 13 * 10 / (2 * 400))
    at_the_papers_estimate, further = pd.read_csv("ridge.csv")["profile"]
    assert at_the_papers_estimate == pytest.approx(-792.834, abs=0.01)
    assert further > at_the_papers_estimate + 0.05


def test_simulation(study):
    table = study("simulation", "n=400 p=3 particles=100 iterations=40 beside=null")
    formula = "y ~ x1 + x2 + x3 + x4 + x5 + x6"
    exact = fit(formula, simulated(400, 3, 0), id="id", occasion="t", invariance="projected")
    assert table.loc["loglik", ["SMC EM", "Gibbs MCEM"]].to_numpy() == pytest.approx(exact.llf, abs=0.5)
    assert table.loc["distance from the other", "SMC EM"] < table.loc["distance from truth", "SMC EM"]


def test_samplers(command, capsys):
    settings = (
        "samplers=[minimax,rejection] covariances=[markov] dimensions=[6] correlations=[0.5] depths=[0,3] runs=50"
    )
    words = [f"experiment.{word}" for word in [*settings.split(), "particles=[16,256]", "budget=2000"]]
    command("experiment=samplers", *words, "sampler=gibbs", "sampler.chains=16", "mstep=conditional", "hydra.run.dir=.")
    table = pd.read_csv("samplers.csv").set_index(["sampler", "depth", "particles"]).sort_index()
    # Independent draws have an ESS of 1, which 50 runs measure to sqrt(2 / 50) or better.
    assert table.loc["minimax", "actual_ess"].to_numpy() == pytest.approx(1, abs=3 * (2 / 50) ** 0.5)
    assert (table.loc["minimax", "log_prob_rmse"] < 0.2).all()
    assert "max_proposals" in table.loc[("rejection", 3, 16), "error"]
    few, many = table.loc[("gibbs sampler.chains=16", 0), "rmse"]
    assert many < few / 2
    equal = pd.read_csv("samplers_equal_cost.csv").query("sampler != 'rejection'")
    assert equal["coordinates"].to_numpy() == pytest.approx(6 * 2000, rel=0.15)
    summary = pd.read_csv("samplers_summary.csv", index_col=0)
    assert abs(summary.loc["minimax", "prob_bias"]) < 4 * summary.loc["minimax", "prob_bias_se"]
    assert summary.loc["minimax", "worst_box"].startswith("markov, p = 6")
    assert all(Path(f"samplers.{kind}").exists() for kind in ("png", "pdf", "tex"))
    assert capsys.readouterr().err.splitlines() == [
        "torchprobit: mstep has no effect: a study has its own settings, under experiment."
    ]


def test_an_ablation_finds_the_setting_that_matters(tmp_path):
    """At one cost, a long burn-in leaves the error as it is. So it loses what it costs."""
    study = Ablation(start=Gibbs(chains=16, burn_in=16), end=Gibbs(chains=16, burn_in=112), dimensions=[3], runs=200)
    study(tmp_path, 0)
    row = pd.read_csv(tmp_path / "ablation.csv").iloc[0]
    assert (row["setting"], row["cost_ratio"]) == (
        "burn_in: 16 to 112",
        pytest.approx((112 + 16) / (16 + 16), rel=0.05),
    )
    assert abs(np.log(row["moments"] * row["cost_ratio"])) < np.log(row["moments_upper"] / row["moments_lower"])
    with pytest.raises(ProbitError, match="of one class"):
        Ablation(start="gibbs")(tmp_path, 0)


def test_the_ablation_of_the_command_ends_at_its_sampler(command):
    words = ["experiment=ablation", "experiment.start=smc", "experiment.dimensions=2", "experiment.runs=4"]
    command(*words, "sampler=smc", "sampler.moves=1", "sampler.pilot=false", "hydra.run.dir=.")
    assert pd.read_csv("ablation.csv")["setting"].unique().tolist() == [
        "moves: 4 to 1",
        "pilot: True to False",
        "all of them",
    ]


def test_the_papers_sampler_runs_beside_the_one_that_is_chosen(command, monkeypatch):
    drawn, forward = set(), SMC.forward

    def noted(sampler, *arguments):
        drawn.add(tuple(sampler._settings()[key] for key in ("step_rule", "kernel", "acceptance")))
        return forward(sampler, *arguments)

    monkeypatch.setattr(SMC, "forward", noted)
    monkeypatch.setattr(six_cities, "six_cities", lambda: datasets.six_cities().query("child % 12 == 0"))
    words = [f"experiment.{word}" for word in ("particles=16", "iterations=1", "reduction_iterations=1")]
    command("experiment=six_cities", *words, "sampler=smc", "sampler.kernel=gibbs", "hydra.run.dir=.")
    assert drawn == {("robbins_monro", "gibbs", 0.3), ("paper", "random_walk", 0.6)}
    assert "recycled, smc_paper" in pd.read_csv("six_cities.csv")


def test_fixed_point(study):
    assert study("fixed_point", "dimensions=[4] runs=3")["largest difference"][4] < 1e-4


def test_tables_hold_no_live_formula(tmp_path):
    write_table(pd.DataFrame({"=name": ["=1+1", "plain"], "value": [-1.0, 2.0]}), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().splitlines() == ["'=name,value", "'=1+1,-1.0", "plain,2.0"]
