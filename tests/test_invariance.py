"""How a table is written changes no likelihood, prediction, effect or warning, with the prior or without it."""

import numpy as np
import pandas as pd
import pytest

import torchprobit

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning"),
    pytest.mark.parametrize("prior", [None, "weak"]),
    pytest.mark.parametrize("seed", range(4)),
]


def assert_same(one, other):
    """Each is a fit, its predictions, and its effects of x in the original unit, labelled alike."""
    (first, predicted, effects), (second, predicted_too, effects_too) = one, other
    assert sorted(each.kind for each in first.warnings) == sorted(each.kind for each in second.warnings)
    # At a boundary a fit stops within about this of the supremum.
    tolerance = 1e-6 if first.converged else 2e-3
    assert first.llf == pytest.approx(second.llf, abs=tolerance)
    assert first.independence.pvalue == pytest.approx(second.independence.pvalue, rel=1e-3, abs=10 * tolerance)
    pd.testing.assert_frame_equal(predicted, predicted_too, check_like=True, rtol=0, atol=10 * tolerance)
    pd.testing.assert_frame_equal(effects, effects_too, check_like=True, rtol=1e-3, atol=10 * tolerance)


def answers(result, unit=1.0, **options):
    effects = result.marginal_effects(variables="x", **options).set_index(["event", "variable"])
    return result, result.predict(), effects[["estimate", "se"]] * unit


@pytest.mark.slow
def test_a_wide_table(seed, prior):
    rng, n = np.random.default_rng(seed), 150
    frame = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice([*"pqrs"], n)})
    latent = 0.6 * frame.x.to_numpy()[:, None] + 0.7 * rng.normal(size=(n, 1)) + rng.normal(size=(n, 3))
    frame = frame.assign(a=np.where(latent[:, 0] > 0, "cat", "dog"), b=1.0 * (latent[:, 1] > 0.5))
    frame["c"] = np.array(["low", "mid", "top"])[np.digitize(latent[:, 2], [-0.5, 0.6])]
    if seed == 1:  # Separation.
        frame.loc[frame.g == "r", "b"] = 0
    if seed == 2:  # A group that never answered.
        frame.loc[frame.g == "s", "b"] = np.nan
    levels, unit = {"a": ["cat", "dog"], "c": ["low", "mid", "top"], "g": [*"pqrs"]}, 10.0 ** rng.integers(-6, 7)
    one = torchprobit.fit("a + b + c ~ x + g", frame, response="ordinal", levels=levels, prior=prior)
    # The prior shrinks a factor's levels toward its first, so under it that one stays first.
    levels = {"a": ["dog", "cat"], "c": ["top", "mid", "low"], "g": [*("psqr" if prior else "srpq")]}
    moved = frame.assign(x=(frame.x + 100) * unit).sample(frac=1, random_state=seed)
    other = torchprobit.fit("c + a + b ~ g + x", moved, response="ordinal", levels=levels, prior=prior)
    _, predicted, effects = answers(other, unit)
    effects.loc[("a", "x"), "estimate"] *= -1
    assert_same(answers(one), (other, predicted.assign(a=1 - predicted.a), effects))


@pytest.mark.slow
def test_a_choice(seed, prior):
    rng, n, modes = np.random.default_rng(seed), 120, np.array([*"abcd"])[: 3 + seed % 2]
    x, income = rng.normal(size=(n, len(modes))), rng.normal(size=(n, 1))
    utilities = (
        -x + income * rng.normal(size=len(modes)) / 2 + rng.normal(size=x.shape) * rng.uniform(0.5, 2, len(modes))
    )
    frame = pd.DataFrame({"id": np.arange(n).repeat(len(modes)), "mode": np.tile(modes, n), "x": x.ravel()})
    frame = frame.assign(income=income.repeat(len(modes)), y=(utilities == utilities.max(1, keepdims=True)).ravel())
    options, unit = {"id": "id", "occasion": "mode", "response": "multinomial", "prior": prior}, 1000.0
    one = torchprobit.fit("y ~ x | income", frame, levels=[*modes], **options)
    moved = frame.assign(x=frame.x * unit, income=frame.income / 50 + 3).sample(frac=1, random_state=seed)
    other = torchprobit.fit("y ~ x | income", moved, levels=[*np.roll(modes[::-1], seed // 2)], **options)
    assert_same(answers(one), answers(other, unit))


@pytest.mark.slow
@pytest.mark.parametrize("own_times", [False, True])
def test_a_series(seed, prior, own_times):
    rng, n = np.random.default_rng(seed), 60
    times = rng.uniform(0.5, 2, (n if own_times else 1, 4)).cumsum(1) + np.zeros((n, 1))
    frame = pd.DataFrame({"id": np.arange(n).repeat(4), "t": times.ravel(), "x": rng.normal(size=4 * n)})
    frame["y"] = 0.5 * frame.x + rng.normal(size=n).repeat(4) + rng.normal(size=4 * n) > 0
    options, found = {"id": "id", "occasion": "t", "covariance": "car1", "prior": prior}, []
    moved = frame.assign(t=(frame.t + 7) * [86400, 1 / 365, 1e-5, 60][seed]).sample(frac=1, random_state=seed)
    for table in frame, moved:
        result, predicted, effects = answers(torchprobit.fit("y ~ x", table, **options), event="all")
        found.append((result, predicted.set_axis(range(4), axis=1), effects))
    assert_same(*found)
