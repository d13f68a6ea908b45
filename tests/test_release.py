"""What the first release promised: its names still work, and the files that it wrote still open.

That release wrote everything in `stored/release_1`, from the simulated tables there. None of it may be written again.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from interface import describe_interface

import torchprobit
from torchprobit.checkpoints.file import read_checkpoint

RELEASE = Path(__file__).parent / "stored" / "release_1"
ANSWERS = json.loads((RELEASE / "answers.json").read_text())
ERRORS = json.loads((RELEASE / "prediction_errors.json").read_text())
RUNS = sorted(folder.name for folder in (RELEASE / "interrupted").iterdir())

pytestmark = pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")


def test_every_released_name_argument_and_key_still_exists():
    present = describe_interface()
    for name, released in json.loads((RELEASE / "interface.json").read_text()).items():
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


@pytest.mark.parametrize("name", RUNS)
def test_a_result_json_opens_alone(name):
    path = RELEASE / "finished" / name / "result.json"
    assert json.loads(path.read_text()).items() <= torchprobit.load(path).to_dict().items()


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
    noise = 0.01 if "accelerated" in name else np.sqrt(15 / (8 * 32))  # EM has 8 iterates of 32 particles.
    distances = abs(fit.params - whole.params) / whole.bse.fillna(fit.bse)
    assert distances[: len(whole.terms)].max() < 4 * np.sqrt(2) * noise
