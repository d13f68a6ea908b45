"""A mistake in a call gets an error that names its cause."""

import json

import numpy as np
import pytest
import torch
from effect_models import visits

import torchprobit
from torchprobit import ProbitError, fit
from torchprobit.data import six_cities
from torchprobit.model import CAR1, Covariance, Observations, Parameters, SharedCovariates
from torchprobit.samplers import SMC
from torchprobit.testing import check
from torchprobit.training import EM
from torchprobit.truncated import MultivariateProbitLoss

REGIONS = ["east", "north", "west"]
ONE_FACTOR = {"covariance": "factor", "factors": 1}


@pytest.fixture(scope="module")
def fits(households):
    mixed = "y1 ~ x + urban; continuous(income) ~ x"
    return {
        "binary": fit("y1 + y2 ~ x + region", households),
        "mixed": fit(mixed, households),
        "t": fit("continuous(income) ~ x", households, latent="student", dof=2),
        "effects": fit("y ~ x + (1 | g)", visits([8] * 30)),
        "long": fit("wheeze ~ smoke", six_cities(), id="child", occasion="age", covariance="exchangeable"),
    }


@pytest.mark.parametrize(
    ("name", "question", "cause"),
    [
        ("binary", lambda fit: fit.margins(at={"x": np.arange(2000)}), "2,000 combinations"),
        ("binary", lambda fit: fit.margins(at="median"), "at must be 'mean' or a mapping"),
        ("binary", lambda fit: fit.margins(at={"x": np.nan}), "x must be set to one value"),
        ("binary", lambda fit: fit.margins(at={"z": 1}), "covariate"),
        ("binary", lambda fit: fit.margins(by=["x"]), "by must be the name of one column"),
        ("binary", lambda fit: fit.margins(by="x"), "the limit for groups"),
        ("binary", lambda fit: fit.marginal_effects(variables={"x": 3}), "two values to compare"),
        ("binary", lambda fit: fit.probability("observed", given="y1=1"), "goes with no other event"),
        ("binary", lambda fit: fit.predict(sheet="Data"), "no data was given"),
        ("binary", lambda fit: fit.predict(effects="predicted"), "no random effects"),
        ("binary", lambda fit: fit.sigma_by_level, "has a sigma for each level"),
        ("binary", lambda fit: fit.reliability(), "named factors"),
        ("binary", lambda fit: fit.wald_test(3), "A hypothesis is text"),
        ("binary", lambda fit: fit.wald_test(" "), "hypothesis is empty"),
        ("binary", lambda fit: fit.wald_test("y1: x = 0; y1: x = 1"), "contradict each other"),
        ("binary", lambda fit: fit.lr_test("other"), "takes another Result"),
        ("binary", lambda fit: fit.plot("patterns", colour="red"), "no option 'colour'"),
        ("binary", lambda fit: fit.conf_int(parameters="y9: x"), "parameter"),
        ("mixed", lambda fit: fit.margins("count"), "`count` is for binary outcomes"),
        ("mixed", lambda fit: fit.probability({"income": "high"}), "income is measured"),
        ("t", lambda fit: fit.predict(given="income > 1"), "at least 2.5 degrees of freedom"),
        ("t", lambda fit: fit.pattern_probabilities(), "this fit has none"),
        ("effects", lambda fit: fit.plot("caterpillar", group="h"), "group"),
        ("effects", lambda fit: fit.residual_correlations(), "that every row has alike"),
    ],
)
def test_a_question_that_has_no_answer(fits, name, question, cause):
    with pytest.raises(ProbitError, match=cause):
        question(fits[name])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": "random"}, "start"),
        ({"start": Parameters([0.0], np.eye(2))}, "4 finite coefficients"),
        ({"start": Parameters([0.0] * 4, np.eye(3))}, "2 by 2 covariance"),
        ({"sampler": SMC}, "an instance, not the class"),
        ({"frame": 3}, "a pandas DataFrame"),
        ({"fixed": {"y1: x": "high"}}, "y1: x"),
        ({"fixed": {"sigma[y1, y2]": 1.5}}, "sigma|correlation"),
    ],
)
def test_a_fit_that_cannot_begin(households, options, cause):
    with pytest.raises(ProbitError, match=cause):
        fit(**{"formula": "y1 + y2 ~ x", "frame": households} | options)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        (" ", {}, "formula is empty"),
        ("y1 ~ x; y1 ~ urban", {}, "more than one equation"),
        ("y1 ~ 1", {"fixed": {"y1: Intercept": 0}}, "no coefficient left"),
        ("y1 ~ x", {"seed": 2**64}, "seed must be below"),
        ("y1 ~ x", {"fixed": [0.5]}, "fixed takes a dictionary"),
        ("y1 ~ x", {"weights": [1, 2]}, "must be the name of a column"),
        ("y1 ~ x", {"occasion": "region"}, "needs both"),
        ("y1 ~ x", {"id": "x", "covariance": "exchangeable"}, "has two rows"),
        ("y1 ~ x", {"decimal": ";"}, "decimal must be"),
        ("y1 ~ x", {"distributed": True}, "init_process_group"),
        ("y1 ~ wave", {}, "complex numbers"),
        ("y1 ~ pair", {}, "where one value belongs"),
        ("ordinal(region) ~ x", {"levels": ["east", "east", "north", "west"]}, "repeat a category"),
        ("ordinal(region) ~ x", {"levels": REGIONS, "start": Parameters([0.0], np.eye(1), [0.0])}, "2 thresholds"),
        ("ordinal(region) ~ x", {"levels": REGIONS, "start": Parameters([0.0], np.eye(1), [1.0, 0.0])}, "ascending"),
        ("y1 + y2 ~ 1", {"start": Parameters([0.0, 0.0], 2 * np.eye(2))}, "the model's form"),
        ("y1 + y2 ~ 1", {"covariance": "exchangeable", "fixed": {"sigma[y1, y2]": 0}}, "fixed only with"),
        ("y1 + y2 ~ 1", {"covariance_by": "urban", "fixed": {"sigma[y1, y2 | urban=1]": 0}}, "in one level alone"),
        ("y1 + y2 ~ 1", {"covariance": Covariance()}, "must define `names` and `structure`"),
        ("y1 + y2 ~ 1", {"covariance": "factor", "factors": 31}, "the limit is 30"),
        ("y1 + y2 + y3 ~ 1", {"factors": {}}, "names no factor"),
        ("y1 + y2 + y3 ~ 1", ONE_FACTOR | {"rotation": "varimax", "covariance_by": "urban"}, "not rotated"),
        ("region ~ 0 | x | urban", {"response": "multinomial"}, "one bar"),
    ],
)
def test_a_model_that_cannot_be_made(households, formula, options, cause):
    frame = households.assign(wave=households["x"] * 1j, pair=[[1, 2]] * len(households))
    with pytest.raises(ProbitError, match=cause):
        fit(formula, frame, **options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: CAR1(times=[0, 0, 1]), "all different"),
        (lambda: SharedCovariates(torch.zeros(3), 2), "must have shape"),
        (lambda: SharedCovariates(torch.full((3, 1), torch.nan), 2), "NaN or infinite"),
        (lambda: Observations.binary(SharedCovariates(torch.ones(3, 1), 2), torch.ones(3, 3)), "the design needs"),
        (lambda: torchprobit.box_log_prob(torch.zeros(2), torch.ones(2), 0.0, 1.0), "must have shape"),
        (lambda: MultivariateProbitLoss(2)(torch.zeros(4, 3), torch.zeros(4, 3)), "must both have shape"),
        (lambda: MultivariateProbitLoss(2)(torch.zeros(4, 2).long(), torch.zeros(4, 2)), "floating point"),
        (lambda: check("smc"), "check takes a Sampler"),
    ],
)
def test_tensors_and_parts_that_do_not_fit(call, cause):
    with pytest.raises(ProbitError, match=cause):
        call()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["fixed=age"], "fixed must have the form"),
        (["levels=a < b; c < d"], "levels must have the form"),
        (["start={beta: [0]}"], "start must be pairwise"),
        (["-m", "cost=money"], "cost"),
        (["-m", "resume=."], "not a sweep's folder"),
    ],
)
def test_a_command_that_cannot_run(command, words, cause):
    with pytest.raises(SystemExit, match=cause):
        command(*words)


@pytest.mark.parametrize(
    ("question", "cause"),
    [(lambda fit: fit.predict(), "no formula or table"), (lambda fit: fit.loadings, "Only a fit with")],
)
def test_what_a_result_file_alone_cannot_answer(fits, tmp_path, question, cause):
    (tmp_path / "result.json").write_text(json.dumps(fits["binary"].to_dict()))
    with pytest.raises(ProbitError, match=cause):
        question(torchprobit.load(tmp_path / "result.json"))


def test_what_is_shown_at_a_prompt(fits, households):
    assert repr(fits["binary"]).startswith("<Result: 2 outcomes, 400 observations, log-likelihood -")
    assert repr(summary := fits["binary"].summary()) == str(summary)
    assert "y2" in repr(torchprobit.polychoric(households, ["y1", "y2"]))
    assert set(torchprobit.__all__) <= set(dir(torchprobit))


def test_a_component_without_a_constructor_does_not_swallow_settings():
    class Idle(EM):
        max_iterations = 2

        def advance(self, components, state):
            state.finished = True

    with pytest.raises(TypeError, match="Idle takes no settings"):
        Idle(max_iterations=3)
