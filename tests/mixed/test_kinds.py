"""How a formula declares kinds of outcome, and what is refused."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mixed_models import Survey

import torchprobit
from torchprobit import ProbitError
from torchprobit.data import Outcome

FRAME = Survey().frame


@dataclass
class Rounded(Outcome):
    keyword = "rounded"
    step: float = 1

    def cells(self, values):
        return values - self.step / 2, values + self.step / 2

    def values(self, latent):
        return np.round(latent / self.step) * self.step


def test_a_kind_from_outside_the_package_is_one_class(tmp_path):
    frame = FRAME.assign(income=FRAME.income.round(-4))
    torchprobit.fit("rounded(income, step=1e4) + owns ~ x", frame).save(tmp_path / "fit")
    fit = torchprobit.load(tmp_path / "fit")
    same = torchprobit.fit("interval(income - 5000, income + 5000) + owns ~ x", frame)
    assert [fit.llf, *fit.params, *fit.bse] == pytest.approx([same.llf, *same.params, *same.bse])
    assert (fit.simulate().income % 1e4 == 0).all()
    (tmp_path / "other").write_text((tmp_path / "fit").read_text().replace('"rounded"', '"heaped"'))
    with pytest.raises(ProbitError, match=r"heaped\(\). Import"):
        torchprobit.load(tmp_path / "other").predict()


@pytest.mark.parametrize(
    ("left", "same", "names"),
    [
        ("censored(spend, 0, cap)", "censored(spend, upper = `cap`, lower = 1 - 1)", ["spend"]),
        ("censored(spend, lower=0, upper=Inf)", "censored(spend, 0, upper=None)", ["spend"]),
        ("continuous(inc*) + continuous(share:share)", "continuous(income), continuous(`share`)", ["income", "share"]),
        ("continuous(income / 1000)", "continuous(I(income / 1000))", ["I(income / 1000)"]),
        ("interval(income, income)", "continuous(income)", ["income"]),
        ("interval(log(band), log(top))", "interval(log(band), high=np.log(top))", ["log(band)"]),
        ("ordinal(health) + binary(owns)", "ordinal(health) + owns", ["health", "owns"]),
    ],
)
def test_spellings(left, same, names):
    one, other = (torchprobit.fit(f"{each} ~ x", FRAME) for each in (left, same))
    assert [*one.sigma] == names
    assert one.llf == pytest.approx(other.llf)


def test_a_bare_outcome_is_what_response_says_and_the_dot_leaves_the_limits_out():
    frame = FRAME[["health", "spend", "cap", "band", "top", "x"]]
    fit = torchprobit.fit("health + censored(spend, 0, cap) + interval(band, top) ~ .", frame, response="ordinal")
    assert fit.params.equals(
        torchprobit.fit("ordinal(health) + censored(spend, 0, cap) + interval(band, top) ~ x", frame).params
    )
    assert fit.nobs == 300


def test_a_file_is_read_as_numbers_and_the_command_predicts(command, capsys):
    text = FRAME.assign(income=FRAME.income.map("${:,.2f}".format, na_action="ignore"))
    text.to_csv("table.csv", index=False)
    formula = "continuous(income) + interval(band, top) + censored(spend, lower=0, upper=cap) ~ x"
    command("data=file", "data.path=table.csv", f"data.formula={formula}", "hydra.run.dir=run")
    expected, document = torchprobit.fit(formula, FRAME), json.loads(Path("run/result.json").read_text())
    assert document["sigma"] == pytest.approx(expected.sigma.to_numpy(), rel=1e-5)
    assert torchprobit.load("run/result.json").tidy().lower.to_numpy() == pytest.approx(expected.tidy().lower, rel=1e-4)
    command("predict", "run", "table.csv", "--given", "observed", "-o", "means.csv")
    assert pd.read_csv("means.csv", index_col=0).to_numpy() == pytest.approx(
        expected.predict(given="observed").to_numpy(), rel=1e-4
    )


def test_a_limit_that_many_rows_nearly_reach_is_doubted():
    frame, count = FRAME.assign(y=np.log(FRAME.spend + 3)), (FRAME.spend == 0).sum()
    with pytest.warns(torchprobit.GuessWarning, match=f"{count} rows share .* lower=1.098612288668"):
        torchprobit.fit("censored(y, lower=1.09861) ~ x", frame)
    assert (
        f"y is censored at its lower limit in {count} of the rows."
        in torchprobit.fit("censored(y, log(3)) ~ x", frame).notes
    )


def test_a_top_band_may_end_at_a_huge_number():
    fits = [
        torchprobit.fit("interval(band, top) ~ x", FRAME.assign(top=FRAME.top.mask(FRAME.band == 25, end)))
        for end in (1e9, np.nan)
    ]
    assert fits[0].params.to_numpy() == pytest.approx(fits[1].params, rel=1e-5)


def test_a_value_beyond_its_limit_is_censored_there_and_named():
    with pytest.warns(
        torchprobit.GuessWarning, match=f"spend is above its upper limit in {(FRAME.spend > 200).sum()} of"
    ):
        fit = torchprobit.fit("censored(spend, 0, 200) ~ x", FRAME)
    assert (
        fit.llf == torchprobit.fit("censored(spend, 0, 200) ~ x", FRAME.assign(spend=FRAME.spend.clip(upper=200))).llf
    )


@pytest.mark.filterwarnings("error")
def test_a_limit_that_was_written_in_single_precision_is_still_reached():
    frame = FRAME.assign(y=np.log(FRAME.spend + 7.3))
    fits = [
        torchprobit.fit("censored(y, lower=log(7.3)) ~ x", frame.astype({"y": kind})) for kind in ("float32", float)
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("income ~ x", {}, r"continuous\(income\), censored\(income, lower=0\) or interval"),
        ("income ~ x", {"response": "ordinal"}, r"continuous\(income\)"),
        ("censored(spend) ~ x", {}, "needs a limit"),
        ("censored(spend, left=0) ~ x", {}, r"left.*censored\(y, lower, upper\)"),
        ("interval(band) ~ x", {}, r"interval\(y, high\)"),
        ("continuous() ~ x", {}, "names no column"),
        ("censored(spend, 5, 1) ~ x", {}, "lower limit is not below"),
        ("censored(spend, lower=flor) ~ x", {}, "flor"),
        ("censored(spend, upper=income) + continuous(income) ~ x", {}, "limit cannot depend on 'income'"),
        ("censored(spend, 0, 200) ~ x", {"guess": False}, "above its upper limit"),
        ("censored(spend, 0, 200) ~ x; owns ~ spend", {}, "above its upper limit"),
        ("censored(owns, 0, 1) ~ x", {}, "censored in every row"),
        ("interval(top, band) ~ x", {}, "'top'.* low end is above the high end, as with"),
        ("continuous(word) ~ x", {}, "'word' must hold numbers, not 'low'"),
        ("continuous(typo) ~ x", {}, "'typo'.*'12a'"),
        ("continuous(log(spend)) ~ x", {}, "infinite in"),
        ("continuous(log(x)) ~ 1", {}, "undefined in"),
        ("continuous(nothing) ~ x", {}, "never observed"),
        ("continuous(line) + owns ~ x", {}, "line is fitted perfectly"),
        ("continuous(seven) ~ x", {}, "seven is fitted perfectly"),
        ("censored(kink, lower=0) ~ x", {}, "kink is fitted perfectly"),
        ("interval(line - 1, line + 1) ~ x", {}, "do not determine the standard deviation"),
        ("interval(above, below) ~ x", {}, "do not determine the standard deviation of above"),
        ("continuous(log(cap)) ~ log(cap)", {}, "on both sides"),
        ("continuous(log(cap)) ~ owns; owns ~ log(cap)", {}, "form a cycle"),
        ("censored(spend, lower='flor') ~ x", {}, "flor"),
        ("continuous(income + share) ~ x", {}, "several outcomes or their sum"),
        ("continuous(income) + censored(income, 0) ~ x", {}, "more than one kind"),
        ("continuous(income) ~ x", {"levels": {"income": [1, 2]}}, "has no levels"),
        ("continuous(income) ~ x", {"response": "multinomial"}, "a choice, not continuous"),
        ("continuous(income) + owns ~ x", {"invariance": "projected"}, "scale of its own"),
        ("continuous(income) + owns ~ x", {"fixed": {"sigma[income, owns]": 0.2}}, r"cor\[a, b\]"),
        ("continuous(income) ~ x", {"fixed": {"sd[income]": 0}}, "above zero"),
        (
            "continuous(income) + owns + smokes ~ x",
            {"covariance": "factor", "factors": 1, "sampler": "factors"},
            "no measured",
        ),
    ],
)
def test_bad_input_gets_its_cause(formula, options, message):
    frame = FRAME.assign(word=["low", "high"] * 150, typo=["12a", *map(str, range(299))], nothing=np.nan, seven=7.0)
    frame = frame.assign(line=3 * frame.x + 1, kink=frame.x.clip(lower=0))
    frame = frame.assign(above=np.where(frame.owns == 1, 5, np.nan), below=np.where(frame.owns == 0, 5, np.nan))
    with pytest.raises(ProbitError, match=message):
        torchprobit.fit(formula, frame, **options)
