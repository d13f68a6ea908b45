"""A mistake in a call gets an error that names its cause."""

import numpy as np
import pytest
from effect_models import visits

import torchprobit
from torchprobit import ProbitError, fit
from torchprobit.data import six_cities
from torchprobit.model import Parameters
from torchprobit.samplers import SMC
from torchprobit.training import EM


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
