"""Each study at a small setting."""

from pathlib import Path

import pandas as pd
import pytest

from torchprobit.reporting.output import write_table


@pytest.fixture
def study(command):
    def run(name, settings):
        command(f"experiment={name}", *(f"experiment.{word}" for word in settings.split()), "hydra.run.dir=.")
        return pd.read_csv(f"{name}.csv", index_col=0)

    return run


def test_scaling(study):
    table = study("scaling", "dimensions=[2] runs=8 particles=500")
    # A step that keeps 80% of the mass lowers the log probability by 0.22.
    assert table["slope"][2] == pytest.approx(1 / 0.22, rel=0.3)
    assert Path("scaling.png").exists()


def test_smc_vs_gibbs(study):
    table = study("smc_vs_gibbs", "correlations=[0.5] runs=10 particles=1000")
    assert table.shape == (1, 3)
    assert 0 < table["SMC"][0.5] < 0.3
    assert Path("smc_vs_gibbs.png").exists()


def test_six_cities(study):
    table = study("six_cities", "particles=60 iterations=3 reduction_iterations=1")
    assert table.loc["Intercept"].to_numpy() == pytest.approx(-1122, abs=62)


def test_one_variance(study):
    study("one_variance", "particles=50 iterations=3 reduction_iterations=1 intercepts=[-1.241,-1.6]")
    at_the_papers_estimate, further = pd.read_csv("ridge.csv")["profile"]
    assert at_the_papers_estimate == pytest.approx(-792.834, abs=0.01)
    assert further > at_the_papers_estimate + 0.05


def test_simulation(study):
    table = study("simulation", "n=200 p=3 particles=100 iterations=5")
    assert table.loc["distance from the other", "SMC EM"] < table.loc["distance from truth", "SMC EM"]


def test_fixed_point(study):
    assert study("fixed_point", "dimensions=[4] runs=3")["largest difference"][4] < 1e-4


def test_tables_hold_no_live_formula(tmp_path):
    write_table(pd.DataFrame({"=name": ["=1+1", "plain"], "value": [-1.0, 2.0]}), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().splitlines() == ["'=name,value", "'=1+1,-1.0", "plain,2.0"]
