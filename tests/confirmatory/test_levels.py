"""`covariance_by`: if the coefficients differ by level too, the fit is that of each level on its own."""

import numpy as np
import pandas as pd
import pytest
from scale_models import PATTERN, assert_is_the_maximum, loglik, matrices, table
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import torchprobit
from torchprobit import ProbitError, UnidentifiedWarning
from torchprobit.data import six_cities

LONG = {"id": "child", "occasion": "age"}


@pytest.fixture(scope="module")
def frame():
    return pd.concat(
        [table(700, 0.6, seed=3).assign(site="x"), table(700, -0.1, seed=4).assign(site="y")], ignore_index=True
    )


@pytest.fixture(scope="module")
def pair(frame):
    return torchprobit.fit("a1 + b1 ~ site", frame, covariance_by="site")


@pytest.mark.parametrize(
    "options",
    [
        LONG,
        LONG | {"covariance": "exchangeable"},
        LONG | {"covariance": "ar1"},
        LONG | {"covariance": "car1"},
        LONG | {"covariance": "factor", "factors": 1},
        LONG | {"latent": "student", "dof": 5},
        LONG | {"fixed": {"sigma[-2, 1]": 0.4}},
        {"id": "child", "covariance": "exchangeable"},
    ],
    ids=str,
)
def test_it_is_the_levels_own_fits(options):
    children = six_cities()
    result = torchprobit.fit("wheeze ~ 0 + C(smoke)", children, covariance_by="smoke", **options)
    apart = [torchprobit.fit("wheeze ~ 1", own, **options) for _, own in children.groupby("smoke")]
    noise = np.linalg.norm([each.llf_mc_se for each in (result, *apart)])
    assert result.llf == pytest.approx(sum(each.llf for each in apart), abs=4 * noise + 1e-6)
    for level, own in enumerate(apart):
        names = [result.params.index[level], *result.params.index[result.params.index.str.endswith(f"smoke={level}]")]]
        allowed = 4 * np.hypot(result.mc_error, own.mc_error) + 1e-3
        assert np.abs((result.params[names].to_numpy() - own.params) / own.bse).max() < allowed
        np.testing.assert_allclose(result.bse[names], own.bse, rtol=allowed)
        np.testing.assert_allclose(result.sigma_by_level.loc[str(level)], own.sigma, atol=allowed * own.bse.max())


@pytest.mark.slow
def test_named_factors_with_shared_intercepts(frame):
    result = torchprobit.fit("a* + b* ~ 1", frame, factors=PATTERN, covariance_by="site")

    def objective(point):
        names = {site: result.params.index.str.replace(f" | site={site}", "") for site in "xy"}
        return sum(loglik(own, *matrices(names[site], point)) for site, own in frame.groupby("site"))

    assert_is_the_maximum(result, objective)
    test = result.lr_test(torchprobit.fit("a* + b* ~ 1", frame, factors=PATTERN))
    assert (test.df, test.pvalue < 1e-6) == (10, True)
    assert result.factor_correlations.loc[("y", "f"), "g"] == result.params["cor[f, g | site=y]"]
    assert "share their means" in result.summary()
    # A row that has only items of f gets its score on g through its own level's correlation.
    rows = frame.head(1).assign(a1=1, a2=0, a3=1, a4=np.nan, b1=np.nan, b2=np.nan, b3=np.nan, b4=np.nan)
    for site in "xy":
        f, g = result.factor_scores(rows.assign(site=site), n_particles=4096).iloc[0]
        assert g == pytest.approx(f * result.params[f"cor[f, g | site={site}]"], abs=4 / 4096**0.5)


def test_prediction_uses_each_rows_level(pair, tmp_path):
    pair.save(tmp_path / "fit.json")
    rows, params = pd.DataFrame({"site": ["y", "x"]}), pair.params
    expected = []
    for site in rows.site:
        means = [params[f"{name}: Intercept"] + (site == "y") * params[f"{name}: site[T.y]"] for name in ("a1", "b1")]
        rho = params[f"sigma[a1, b1 | site={site}]"]
        expected.append(multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(means))
    for result in pair, torchprobit.load(tmp_path / "fit.json"):
        np.testing.assert_allclose(result.probability("all", rows), expected, atol=1e-5)
    drawn = pair.simulate(rows.loc[rows.index.repeat(20_000)].reset_index(drop=True)).to_numpy().all(1)
    np.testing.assert_allclose(drawn.reshape(2, -1).mean(1), expected, atol=4 * 0.5 / 20_000**0.5)
    with pytest.raises(ProbitError, match="z"):
        pair.probability("all", rows.assign(site="z"))


def test_a_small_level_is_named(frame):
    with pytest.warns(torchprobit.ProbitWarning) as found:
        torchprobit.fit("a1 + b1 ~ 1", frame.assign(site=frame.site.mask(frame.index < 6, "z")), covariance_by="site")
    assert any(each.category is UnidentifiedWarning and "site=z (6)" in str(each.message) for each in found)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("wheeze ~ 1", LONG | {"covariance_by": "age"}, "age differs between the rows"),
        ("wheeze ~ 1", {"id": "child", "covariance": "exchangeable", "covariance_by": "age"}, "age differs between"),
        ("wheeze ~ 1", LONG | {"covariance": "independent"}, "no parameter that could differ"),
        ("wheeze ~ 1", LONG | {"covariance_by": "child"}, "2 to 100 levels"),
        ("wheeze ~ 1", LONG | {"invariance": "first_variance"}, "needs invariance"),
        ("wheeze ~ (1 | child)", {}, "random effects"),
        ("wheeze + smoke ~ 1", {}, "smoke"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ProbitError, match=message):
        torchprobit.fit(formula, six_cities(), **{"covariance_by": "smoke"} | options)


def measurements():
    rng, parts = np.random.default_rng(5), []
    for site, rho, spread in ("x", 0.6, 1.0), ("y", -0.2, 5.0):
        z, x = rng.multivariate_normal(np.zeros(3), rho + (1 - rho) * np.eye(3), 300), rng.normal(size=300)
        w, h = spread * (z[:, 0] + x), np.maximum(z[:, 1] / spread, 0)
        parts.append(pd.DataFrame({"site": site, "x": x, "w": w, "h": h, "y": 1.0 * (z[:, 2] + w / spread / 2 > 0)}))
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(w=frame.w.mask(frame.index % 11 == 0), id=frame.index // 3, visit=frame.index % 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("continuous(w) + censored(h, lower=0) + y ~ 0 + {one}", {}),
        ("continuous(w) ~ 0 + {one} + {one}:x; y ~ 0 + {one} + {one}:w", {}),
        ("censored(h, lower=0) ~ 0 + {one}", {"id": "id", "occasion": "visit"}),
        ("continuous(w) ~ 0 + {one}", {"id": "id", "occasion": "visit", "covariance": "ar1"}),
        ("censored(h, lower=0) ~ 0 + {one}", {"id": "id", "covariance": "exchangeable"}),
    ],
    ids=str,
)
def test_measured_outcomes_have_a_deviation_for_each_level(formula, options):
    frame = measurements().assign(one=1.0).dropna(subset="w" if ";" in formula else "x")
    result = torchprobit.fit(formula.format(one="C(site)"), frame, covariance_by="site", **options)
    loglik = independence = 0
    for site, rows in frame.groupby("site"):
        own = torchprobit.fit(formula.format(one="one"), rows, **options)
        loglik, independence = loglik + own.llf, independence + own.independence.statistic
        names = result.params.index[result.params.index.str.contains(rf"[=\[]{site}\]")]
        np.testing.assert_allclose(result.params[names], own.params, atol=1e-3 * own.bse.min())
        np.testing.assert_allclose(result.bse[names], own.bse, rtol=1e-3)
        np.testing.assert_allclose(result.sigma_by_level.loc[site], own.sigma, rtol=1e-3)
        # Among rows of both levels, so that each must find its own.
        both, few = frame.groupby("site").head(6), rows.head(6)
        for given in None, "observed":
            expected = own.predict(few, given=given)
            np.testing.assert_allclose(result.predict(both, given=given).loc[expected.index], expected, rtol=1e-3)
        if site == "x":
            np.testing.assert_allclose(result.sigma_se, own.sigma_se, rtol=1e-3)
    assert result.llf == pytest.approx(loglik, abs=1e-4)
    assert result.independence.statistic == pytest.approx(independence, abs=1e-3)


def test_the_effect_of_a_numbered_level_includes_its_covariance(frame, pair):
    numbered = frame.assign(site=frame.site.map({"x": 10, "y": 15}))
    found = torchprobit.fit("a1 + b1 ~ site", numbered, covariance_by="site").marginal_effects("all")
    assert [*found.contrast] == ["15 - 10"]
    np.testing.assert_allclose(found.estimate, pair.marginal_effects("all").estimate, atol=1e-4)


def test_other_levels_are_nested_only_if_they_divide_these(frame, pair):
    frame = frame.assign(ward=frame.index // 350, day=frame.index % 3)
    assert pair.lr_test(torchprobit.fit("a1 + b1 ~ site", frame, covariance_by="ward")).df == 2
    with pytest.raises(ProbitError, match="only the smaller has a covariance for each site"):
        pair.lr_test(torchprobit.fit("a1 + b1 ~ site", frame, covariance_by="day"))


def test_a_pair_that_one_level_never_has(frame):
    with pytest.warns(torchprobit.ProbitWarning) as found:
        torchprobit.fit("a1 + b1 ~ 1", frame.assign(a1=frame.a1.where(frame.site == "y")), covariance_by="site")
    assert any("a1 and b1 with site=x" in str(each.message) for each in found)


def test_car1_is_tested_at_the_usual_gap_whatever_the_unit():
    children = six_cities()
    years, hours = (
        torchprobit.fit("wheeze ~ smoke", own, covariance="car1", covariance_by="smoke", **LONG)
        for own in (children, children.assign(age=children.age * 8760))
    )
    np.testing.assert_allclose(hours.tidy().z, years.tidy().z, rtol=1e-6)
    assert "rho[smoke=1] is the correlation at a distance of 8760." in hours.notes


@pytest.mark.filterwarnings("error")
def test_one_long_series_is_enough_for_a_level():
    noise = np.random.default_rng(0).normal(size=(2, 400))
    series = pd.DataFrame({"y": np.append(lfilter([1], [1, -0.7], noise[0]), noise[1]) > 0})
    series = series.assign(id=series.index // 400, day=series.index % 400, site=series.index // 400)
    result = torchprobit.fit("y ~ 1", series, id="id", occasion="day", covariance="ar1", covariance_by="site")
    assert (abs(result.params[1:] - [0.7, 0]) < 4 * result.bse[1:]).all()
