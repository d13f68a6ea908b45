"""Formulas and tables with random effects, their refusals, and long runs."""

import json

import numpy as np
import pandas as pd
import pytest
from effect_models import visits

import torchprobit
from torchprobit import DroppedRowsWarning, FewClustersWarning, GuessWarning, ProbitError, SeparationWarning
from torchprobit.data.problem import build_problem
from torchprobit.training import Callback

FORMULA = "y ~ x + (1 | g)"


@pytest.fixture(scope="module")
def frame():
    frame = visits([3, 7, 12] * 12).reset_index(drop=True)
    return frame.assign(b=1 * (frame.index % 3 == 0), h=frame.index % 5, f=np.array([*"uvw"])[frame.index % 7 % 3])


@pytest.fixture(scope="module")
def fit(frame):
    return torchprobit.fit(FORMULA, frame)


def assert_alike(one, other):
    np.testing.assert_allclose([*one.params, *one.bse, one.llf], [*other.params, *other.bse, other.llf], rtol=1e-4)
    assert one.nobs == other.nobs


@pytest.mark.parametrize(
    ("formula", "fixed", "terms"),
    [
        ("y ~ (1|g)", ["Intercept"], [("g", "Intercept")]),
        ("y ~ (1|g) + x - 1", ["x"], [("g", "Intercept")]),
        ("y ~ 0 + x + (0 + x | C(g))", ["x"], [("g", "x")]),
        ("y ~ x + (x || g)", ["Intercept", "x"], [("g", "Intercept"), ("g", "x")]),
        ("y ~ (f | g)", ["Intercept"], [("g", "Intercept", "f[T.v]", "f[T.w]")]),
        ("y ~ (1 | `h`/f)", ["Intercept"], [("h", "Intercept"), ("h:f", "Intercept")]),
        ("y ~ I((x > 0) | (h > 2)) + (1 | g)", ["Intercept", "I((x > 0) | (h > 2))"], [("g", "Intercept")]),
        ("y ~ . - z - b - f + (1 | g:h)", ["Intercept", "x"], [("g:h", "Intercept")]),
        ("y ~ (1 | g); b ~ (0 + x | g)", ["Intercept"] * 2, [("g", "y: Intercept", "b: x")]),
        ("y ~ (x || g); b ~ (1 | g)", ["Intercept"] * 2, [("g", "y: Intercept", "b: Intercept"), ("g", "y: x")]),
    ],
)
def test_formulas(frame, formula, fixed, terms):
    problem = build_problem(formula, frame)
    assert [term for _, term in problem.terms] == fixed
    assert [(term.group, *term.names) for term in problem.coding.random.terms] == terms


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ (1 | g + h)", {}, "Crossed effects are terms of their own"),
        ("y ~ x * (1 | g)", {}, "a term of its own"),
        ("y ~ x - (1 | g)", {}, "cannot be taken away"),
        ("y ~ (| g)", {}, "must have the form"),
        ("y ~ (0 | g)", {}, "no effect before its bar"),
        ("y ~ (1 | twins(g))", {}, r"twins\(pair, zygosity\)"),
        ("y ~ (1 | gg)", {}, "gg"),
        ("y ~ (1 | g) + (x | g)", {}, "has the random effect Intercept twice"),
        ("y ~ (x + I(2 * x) | g)", {}, "collinear"),
        ("y ~ (offset(x) | g)", {}, "An offset has no random effect"),
        ("y ~ 0 + (1 | g)", {}, "needs a fixed term"),
        ("y ~ (0 + C(g % 2) | g)", {}, "never act on rows that are linked"),
        ("y ~ (1 | g) + (1 | h)", {"se": "robust"}, "link all the rows into one block"),
        ("y ~ (1 | z)", {}, "No z has two rows"),
        ("y ~ (1 | one)", {}, "only one level"),
        ("y ~ (1 | g) + (1 | g:one)", {}, "divide the rows alike"),
        ("y ~ (b | g); b ~ x", {}, "cannot use 'b', which is an outcome"),
        (FORMULA, {"latent": "student", "dof": 4}, "are normal"),
        (FORMULA, {"fixed": {"sd[g: Intercept]": 1}}, "Cannot fix"),
        (FORMULA, {"cluster": "h"}, "cluster h differs between rows that share"),
        (FORMULA, {"sampling_weights": "count"}, "sampling weight count differs"),
        (FORMULA, {"weights": "count"}, "whole numbers"),
        (FORMULA, {"relations": pd.DataFrame()}, "relations is for"),
        (FORMULA, {"invariance": "projected"}, "Random effects need"),
        ("y + b ~ (1 | g)", {"covariance": "factor", "factors": 1}, "not factor"),
        ("y ~ (1 | g) + (1 | h)", {"method": "smc_em"}, "limit for a dense covariance is 100"),
    ],
)
def test_refusals(frame, formula, options, words):
    with pytest.raises(ProbitError, match=words):
        torchprobit.fit(formula, frame.assign(one=1, count=frame["h"] + 0.5), **options)


def test_too_many_crossed_effects_are_refused_with_their_terms():
    frame = visits([20] * 1000).assign(item=np.random.default_rng(0).integers(400, size=20_000))
    with pytest.raises(ProbitError, match=r"terms in g, item link 400 .* 400 levels of item\. The limit is 300"):
        torchprobit.fit("y ~ x + (1 | g) + (1 | item)", frame)


def test_crossed_effects_fall_into_connected_blocks(frame):
    problem = build_problem("y ~ (1 | g) + (1 | item)", frame.assign(item=frame["g"] // 12 * 5 + frame["h"]))
    np.testing.assert_array_equal(problem.observations.groups, frame["g"] // 12)
    assert "They form 3 independent blocks of 88 rows." in problem.notes[-1]


def test_missing_responses_and_labels(frame, fit):
    more = pd.concat([frame, frame[:40].assign(y=np.nan), frame[:3].assign(g=np.nan), frame[:5].assign(g=77, y=np.nan)])
    with pytest.warns(DroppedRowsWarning, match="Left out 3 of .* in g"):
        assert_alike(torchprobit.fit(FORMULA, more.assign(g=more["g"].map("p{}".format, na_action="ignore"))), fit)


@pytest.mark.filterwarnings("ignore::torchprobit.BoundaryWarning")
def test_a_slopes_origin_and_unit_do_not_matter(frame):
    near, far = (torchprobit.fit("y ~ x + (t | g)", frame.assign(t=own)) for own in (frame["x"], 2000 + frame["x"] / 9))
    assert far.converged
    assert far.llf == pytest.approx(near.llf, abs=1e-6)
    np.testing.assert_allclose(far.predict(interval=True), near.predict(interval=True), rtol=1e-4)


def test_counts_repeat_rows_within_their_group(frame):
    table = frame[["g", "b", "y"]].value_counts().reset_index()
    counted, plain = (
        torchprobit.fit("y ~ b + (1 | g)", table, weights="count"),
        torchprobit.fit("y ~ b + (1 | g)", frame),
    )
    assert_alike(counted, plain)
    pd.testing.assert_frame_equal(counted.random_effects(), plain.random_effects(), atol=1e-4)
    with pytest.raises(ProbitError, match="Give a table that repeats them"):
        counted.predict(given="observed")


def test_counts_weigh_a_slopes_share_of_the_variance(frame):
    table = frame.assign(n=1 + 4 * (frame["x"] > 1))
    counted = torchprobit.fit("y ~ x + (x | g)", table, weights="n")
    plain = torchprobit.fit("y ~ x + (x | g)", table.loc[table.index.repeat(table["n"])])
    pd.testing.assert_frame_equal(counted.variance_shares(), plain.variance_shares(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::torchprobit.BoundaryWarning")
def test_robust_errors_from_few_blocks_are_doubted(frame):
    with pytest.warns(FewClustersWarning, match="only 3 independent blocks"):
        torchprobit.fit(
            "y ~ x + (1 | g) + (1 | item)", frame.assign(item=frame["g"] // 12 * 5 + frame["h"]), se="robust"
        )


def test_counts_are_of_whole_groups_that_are_ids(frame):
    table, again = frame.assign(n=1 + frame["g"] % 2), frame[frame["g"] % 2 == 1]
    whole = torchprobit.fit(FORMULA, pd.concat([frame, again.assign(g=again["g"] + 100)]))
    assert_alike(torchprobit.fit(FORMULA, table, weights="n", id="g"), whole)
    with pytest.warns(GuessWarning, match="If it counts whole groups"):
        assert_alike(torchprobit.fit(FORMULA, table, weights="n"), torchprobit.fit(FORMULA, pd.concat([frame, again])))


def test_separation_leaves_the_fit_of_the_other_rows(frame, fit):
    sure = pd.concat([frame[:30], frame[:2].assign(g=99)]).assign(y=1, sure=1)
    with pytest.warns(SeparationWarning):
        separated = torchprobit.fit("y ~ x + sure + (1 | g)", pd.concat([frame.assign(sure=0), sure]))
    assert separated.diverging == ["y: sure"]
    np.testing.assert_allclose(separated.params.drop("y: sure"), fit.params, rtol=1e-4)
    np.testing.assert_allclose(separated.bse.drop("y: sure"), fit.bse, rtol=1e-4)
    ends = [each.conf_int(method="profile", parameters="sd[g: Intercept]") for each in (separated, fit)]
    np.testing.assert_allclose(*ends, rtol=1e-3)


class Interrupt(Callback):
    def on_iteration(self, trainer, state):
        if state.iteration == 2:
            raise KeyboardInterrupt


@pytest.mark.slow
def test_a_checkpoint_resumes_and_knows_its_groups(frame, tmp_path):
    formula, path = "y ~ x + (1 | g) + (1 | h)", tmp_path / "fit.pt"
    with pytest.raises(KeyboardInterrupt):
        torchprobit.fit(formula, frame, checkpoint=path, callbacks=[Interrupt()], prior="weak")
    with pytest.raises(ProbitError, match="other data"):
        torchprobit.fit(formula, frame.assign(h=frame.index % 6), checkpoint=path, prior="weak")
    resumed, whole = (torchprobit.fit(formula, frame, checkpoint=own, prior="weak") for own in (path, None))
    pd.testing.assert_series_equal(resumed.params, whole.params)


@pytest.mark.slow
def test_two_processes_share_the_groups(frame, start, tmp_path):
    frame.assign(town=frame["g"] // 2).to_parquet(tmp_path / "visits.parquet", row_group_size=50)
    script = (
        "import torch.distributed as dist, torchprobit; dist.init_process_group('gloo'); "
        f"fit = torchprobit.fit({FORMULA!r}, 'visits.parquet', cluster='town', distributed=True); "
        "fit.save(f'{dist.get_rank()}.json'); dist.destroy_process_group()"
    )
    for process in start(["-c", script], ["-c", script]):
        assert process.wait(120) == 0, process.stderr.read()
    assert_alike(torchprobit.load("1.json"), torchprobit.fit(FORMULA, "visits.parquet", cluster="town"))


def test_the_command_fits_and_predicts_for_known_groups(command, frame, fit, tmp_path):
    frame.to_csv("visits.csv", index=False)
    command("data=file", "data.path=visits.csv", f"data.formula={FORMULA}", "hydra.run.dir=run")
    assert json.loads((tmp_path / "run/result.json").read_text())["format"] == 3
    pd.testing.assert_frame_equal(torchprobit.load("run/result.json").variance_shares(), fit.variance_shares())
    command("predict", "run", "visits.csv", "--effects", "predicted", "-o", "known.csv")
    np.testing.assert_allclose(pd.read_csv("known.csv")["y"], fit.predict(effects="predicted")["y"], atol=1e-5)
