"""What the releases promised: their names still work, and the files that they wrote still open.

Each release wrote everything in its folder of `stored`, from the simulated tables there. None may be written again.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from interface import describe_interface

import torchprobit
from torchprobit.checkpoints.file import read_checkpoint
from torchprobit.reporting.records import Record

RELEASE = Path(__file__).parent / "stored" / "release_1"
ANSWERS = json.loads((RELEASE / "answers.json").read_text())
ERRORS = json.loads((RELEASE / "prediction_errors.json").read_text())
RUNS = sorted(folder.name for folder in (RELEASE / "interrupted").iterdir())
SECOND = RELEASE.with_name("release_2")
SECOND_ANSWERS = json.loads((SECOND / "answers.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")


@pytest.mark.parametrize("release", [RELEASE, SECOND], ids=["first", "second"])
def test_every_released_name_argument_and_key_still_exists(release):
    present = describe_interface()
    for name, released in json.loads((release / "interface.json").read_text()).items():
        assert name in present
        if released and isinstance(released[0], str):
            assert set(released) <= set(present[name]), name
        elif released is not None:
            # An argument that was required may have gained a default.
            required = [argument[:2] for argument in released if argument[2] == "required"]
            now = [[*each[:2], "required"] if each[:2] in required else each for each in present[name]]
            positional = [argument for argument in released if argument[1].startswith("POSITIONAL")]
            assert now[: len(positional)] == positional, name
            assert all(argument in now for argument in released), name
            assert all(argument in released or argument[2] != "required" for argument in now), name


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_fit_has_the_same_numbers_and_answers(name, tmp_path):
    path = RELEASE / name
    stored = json.loads((path / "fit.json" if path.is_dir() else path).read_text())
    del stored["model"]
    torchprobit.load(path).save(tmp_path / "again.json")
    for fit in torchprobit.load(path), torchprobit.load(tmp_path / "again.json"):
        assert stored.items() <= fit.to_dict().items()
        assert fit.params.index[-1] in fit.summary()
        if (expected := ANSWERS[name]["predict"]) is None:
            with pytest.raises(torchprobit.ProbitError, match="each other"):
                fit.predict()
            continue
        found, error = (part.head(6) for part in fit.predict(return_error=True))
        assert (list(found.columns), list(found.index)) == (expected["columns"], expected["index"])
        noise = np.hypot(error, ERRORS[name])
        assert (abs(found - np.array(expected["data"], dtype=float)) <= 4 * noise + 1e-9).all(axis=None)
        if expected := ANSWERS[name]["effects"]:
            estimates, se = np.array(expected["data"], dtype=float).T
            effects = fit.marginal_effects()
            assert effects.estimate.to_numpy() == pytest.approx(estimates, abs=1e-3)
            assert effects.se.to_numpy() == pytest.approx(se, rel=0.02, abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    "path", sorted(RELEASE.parent.glob("release_*/finished/*/result.json")), ids=lambda path: path.parent.name
)
def test_a_result_json_opens_alone(path):
    stored, found = json.loads(path.read_text()), torchprobit.load(path).to_dict()
    if "loadings" in stored:  # Their covariance is held as a root, which rounds its last digit.
        then, now = (np.array(document["parameters"].pop("covariance")) for document in (stored, found))
        assert now == pytest.approx(then, abs=1e-14)
    assert stored.items() <= found.items()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*(f"interrupted/{run}" for run in RUNS), "finished/binary_accelerated"])
def test_a_stored_run_resumes_to_what_it_would_have_reached(name, command):
    shutil.copytree(RELEASE / name, "run")
    for table in RELEASE.glob("*.csv"):
        shutil.copy(table, ".")
    reached = read_checkpoint(Path("run/checkpoint.bin"))[0]["iteration"]
    command("resume=run")
    assert f"Resumed after iteration {reached}." in Path("run/torchprobit.log").read_text()
    fit, whole = torchprobit.load("run"), torchprobit.load(RELEASE / "finished" / Path(name).name)
    assert (list(fit.params.index), fit.nobs) == (list(whole.params.index), whole.nobs)
    assert fit.history[:reached] == whole.history[:reached]
    if "selection" in name:  # The release ended this one short of a boundary, by as much as its mc_error says.
        assert 0 <= fit.llf - whole.llf < whole.mc_error**2 / 2
        return
    gaps = (fit.params - whole.params)[: len(whole.terms)]
    if "accelerated" in name:
        assert (gaps.abs() / whole.bse.fillna(fit.bse)).max() < 4 * np.hypot(0.01, 0.01)
        return
    # EM's Monte Carlo error is measured by making the same run with other seeds.
    words = yaml.safe_load((RELEASE / name / ".hydra/overrides.yaml").read_text())
    words = [word for word in words if not word.startswith(("checkpoint_seconds", "hydra"))]
    for seed in range(1, 11):
        command(*words, f"seed={seed}", f"hydra.run.dir={seed}")
    spreads = pd.DataFrame([torchprobit.load(str(seed)).params for seed in range(1, 11)]).std()
    if "ordinal_smc_em" in name:  # The release ended it several such spreads from the exact maximum, the better mark.
        command(*(word for word in words if not word.startswith("method")), "hydra.run.dir=exact")
        gaps = (fit.params - torchprobit.load("exact").params)[: len(whole.terms)]
    assert ((gaps / spreads) ** 2).mean() ** 0.5 < 3 * np.sqrt(2)


def table_of(stored):
    return pd.DataFrame(stored["data"], stored["index"], stored["columns"], dtype=float)


@pytest.mark.slow
@pytest.mark.parametrize("name", SECOND_ANSWERS)
def test_a_fit_of_the_second_release_has_the_same_numbers_and_answers(name, tmp_path):
    path, expected = SECOND / "finished" / name, SECOND_ANSWERS[name]
    stored, data = json.loads((path / "result.json").read_text()), SECOND / expected["table"]
    torchprobit.load(path).save(tmp_path / "again.json")
    for fit in torchprobit.load(path), torchprobit.load(tmp_path / "again.json"):
        assert stored.items() <= fit.to_dict().items()
        assert fit.params.index[0] in fit.summary()
        for key, found in ("bse", fit.bse.to_frame()), ("conf_int", fit.conf_int()):
            assert found.to_numpy() == pytest.approx(np.array(expected[key], dtype=float), abs=1e-9, nan_ok=True)
        answers = {
            "predict": fit.predict(data, return_error=True),
            "given_observed": fit.predict(data, given="observed", return_error=True),
            "observed": fit.probability("observed", data, return_error=True),
        }
        for key, parts in answers.items():
            (found, error), (then, then_error) = (
                (pd.DataFrame(part).head(6) for part in parts),
                map(table_of, expected[key]),
            )
            assert (list(found.columns), list(found.index)) == (list(then.columns), list(then.index))
            assert found.isna().equals(then.isna())
            assert not (abs(found - then) > 4 * np.hypot(error.to_numpy(), then_error.to_numpy()) + 1e-9).any(axis=None)
        effects, then = fit.marginal_effects(data=data), table_of(expected["effects"])
        assert effects.estimate.to_numpy() == pytest.approx(then.estimate.to_numpy(), abs=1e-3)
        assert effects.se.to_numpy() == pytest.approx(then.se.to_numpy(), rel=0.02, abs=1e-6, nan_ok=True)
        if "varimax" in expected:
            turned = fit.rotated("varimax")
            assert np.column_stack([turned.params, turned.bse]) == pytest.approx(
                np.array(expected["varimax"]), abs=1e-8
            )
            # A score has a spread below 1, so its error is below that of a mean of as many independent draws.
            scores = fit.factor_scores(n_particles=2**12).head(6).to_numpy()
            assert scores == pytest.approx(np.array(expected["scores"]), abs=4 * np.hypot(2**-6, 2**-7))


def copy_of_the_second_release(name):
    """The interrupted run as `run`, beside its tables. Returns the iteration that it had reached."""
    shutil.copytree(SECOND, ".", ignore=shutil.ignore_patterns("finished", "interrupted"), dirs_exist_ok=True)
    shutil.copytree(SECOND / "interrupted" / name, "run")
    return read_checkpoint(Path("run/checkpoint.bin"))[0]["iteration"]


@pytest.mark.slow
@pytest.mark.parametrize("name", SECOND_ANSWERS)
def test_a_run_of_the_second_release_resumes_to_what_it_would_have_reached(name, command, start):
    reached, words = copy_of_the_second_release(name), ["resume=run", *["--trusted"] * name.startswith("pattern")]
    if name == "shares":
        assert [process.wait(timeout=300) for process in start(*[["-m", "torchprobit", *words]] * 2)] == [0, 0]
    else:
        command(*words)
    assert f"Resumed after iteration {reached}." in Path("run/torchprobit.log").read_text()
    fit, whole = torchprobit.load("run"), torchprobit.load(SECOND / "finished" / name)
    assert (list(fit.params.index), fit.nobs, fit.diverging) == (list(whole.params.index), whole.nobs, whole.diverging)
    assert (fit.history[:reached], fit.converged) == (whole.history[:reached], whole.converged)
    noise = max(0.01, np.hypot(fit.mc_error, whole.mc_error))
    assert (abs(fit.params - whole.params) / whole.bse).drop(whole.diverging).max(skipna=False) < 4 * noise
    assert abs(fit.llf - whole.llf) < 4 * np.hypot(fit.llf_mc_se, whole.llf_mc_se) + len(fit.params) * noise**2


def test_a_categorical_column_of_the_second_release_keeps_its_order():
    fit = torchprobit.load(RELEASE.with_name("fit_2_categorical.json"))
    assert fit._fitted.table["plan"].cat.categories.tolist() == ["none", "basic", "full"]
    shares = fit.margins(at={"plan": ["none", "basic", "full"]})["estimate"]
    assert shares.tolist() == pytest.approx([4 / 9, 4 / 10, 6 / 11], abs=1e-4)


@pytest.mark.parametrize("name", SECOND_ANSWERS)
def test_a_comparison_knows_the_same_rows_in_another_format(name, tmp_path):
    stored = SECOND / "finished" / name
    torchprobit.load(stored).save(tmp_path / "fit.json")
    assert Record(tmp_path).data == Record(stored).data is not None
