"""What a fit with random effects says: of its groups, of new rows, and at a variance of zero."""

import warnings

import numpy as np
import pandas as pd
import pytest
from effect_models import covariance_of, line, log_terms, one_term_loglik, same, visits
from scipy import optimize, stats
from scipy.special import logsumexp, ndtr, softmax

import torchprobit
from torchprobit import BoundaryWarning, GuessWarning, ProbitError, RidgeWarning

SLOPE = "Intercept", "x"


@pytest.fixture(scope="module")
def frame():
    return visits([3, 7, 12] * 20)


@pytest.fixture(scope="module")
def fit(frame):
    return torchprobit.fit("y ~ x + (x | g)", frame)


def averaged(frame, params):
    design = frame.assign(Intercept=1.0)[[*SLOPE]].to_numpy()
    return ndtr(line(frame, params) / (1 + (design @ covariance_of(params, "g", SLOPE) * design).sum(1)) ** 0.5)


def by_delta_method(function, fit):
    steps = pd.DataFrame(np.diag(fit.bse) / 1e4, columns=fit.params.index)
    slopes = np.array([function(fit.params + step) - function(fit.params - step) for _, step in steps.iterrows()])
    slopes = slopes.reshape(len(steps), -1) / (2 * np.diag(steps))[:, None]
    return (fit.cov_params().to_numpy() @ slopes * slopes).sum(0) ** 0.5


def test_predicted_effects_are_the_posterior_means_and_spreads(frame, fit):
    effects, terms = log_terms(frame, fit.params, SLOPE)
    means, found = (shares := softmax(terms, axis=1)) @ effects, fit.random_effects()
    assert [*found.iloc[3, :3]] == ["g", "1", "x"]
    np.testing.assert_allclose(found["mean"], means.ravel(), atol=1e-3)
    np.testing.assert_allclose(found["sd"], (shares @ effects**2 - means**2).ravel() ** 0.5, atol=1e-3)


def test_those_of_a_crossed_linear_model_are_the_best_linear_predictors():
    frame = visits([10] * 15).assign(h=np.random.default_rng(3).integers(8, size=150))
    frame["w"] = 40 * (frame["z"] + np.random.default_rng(4).normal(size=8)[frame["h"]])
    fit = torchprobit.fit("continuous(w) ~ x + (1 | g) + (1 | h)", frame)
    variances = {name: fit.params[f"sd[{name}: Intercept]"] ** 2 for name in "gh"}
    sigma = sum(own * same(frame[name]) for name, own in variances.items()) + fit.params["sd[w]"] ** 2 * np.eye(150)
    for name, found in fit.random_effects().groupby("group"):
        across = variances[name] * pd.get_dummies(frame[name]).to_numpy().T
        slopes = across @ np.linalg.inv(sigma)
        np.testing.assert_allclose(found["mean"], slopes @ (frame["w"] - line(frame, fit.params, "w")), atol=1e-6)
        np.testing.assert_allclose(found["sd"] ** 2, variances[name] - (slopes * across).sum(1), rtol=1e-6)


def test_predictions_average_over_the_effects_and_need_no_groups(frame, fit):
    found = fit.predict(frame[["x"]], interval=True)
    np.testing.assert_allclose(found["estimate", "y"], averaged(frame, fit.params))
    np.testing.assert_allclose(found["se", "y"], by_delta_method(lambda own: averaged(frame, own), fit), rtol=1e-5)


def test_a_marginal_effect_moves_the_variance_too(frame, fit):
    def effect(params):
        above, below = (averaged(frame.assign(x=frame["x"] + step), params) for step in (1e-4, -1e-4))
        return (above - below).mean() / 2e-4

    found = fit.marginal_effects().iloc[0]
    np.testing.assert_allclose(
        [found.estimate, found.se], [effect(fit.params), *by_delta_method(effect, fit)], rtol=1e-4
    )


def test_a_known_level_has_its_effects_and_a_new_or_missing_one_is_averaged_over(fit):
    new, effects = pd.DataFrame({"g": [5, 999, None], "x": 0.7}), fit.random_effects().query("level == '5'")["mean"]
    wanted = [ndtr(line(new, fit.params)[0] + effects @ [1, 0.7]), *averaged(new, fit.params)[1:]]
    np.testing.assert_allclose(fit.predict(new, effects="predicted")["y"], wanted)
    margins = fit.margins(data=new, effects="predicted")
    assert margins["estimate"].item() == pytest.approx(np.mean(wanted))
    assert "se" not in margins
    with pytest.raises(ProbitError, match="no interval"):
        fit.predict(new, effects="predicted", interval=True)


def test_labels_are_matched_as_they_were_fitted(frame, fit):
    for labels in frame["g"].map("p{} ".format), frame["g"].astype(str).replace("0", "1.0"):
        with warnings.catch_warnings(action="ignore", category=GuessWarning):
            other = torchprobit.fit("y ~ x + (x | g)", frame.assign(g=labels))
        found = other.predict(frame.assign(g=labels), effects="predicted")
        np.testing.assert_allclose(found, fit.predict(effects="predicted"), atol=1e-4)
    with pytest.warns(GuessWarning, match="No g of this table is a fitted one"):
        fit.predict(frame.assign(g=frame["g"] + 100), effects="predicted")
    with pytest.raises(ProbitError, match="the table has no column 'g'"):
        fit.predict(frame[["x"]], effects="predicted")


def test_a_response_given_the_others_in_its_group(frame, fit):
    own = frame[frame["g"] == 3]
    with_each = [one_term_loglik(own.assign(y=[value, *own["y"][1:]]), fit.params, SLOPE) for value in (0, 1)]
    assert fit.predict(own, given="observed")["y"].iloc[0] == pytest.approx(softmax(with_each)[1], abs=1e-6)
    assert fit.probability("observed", own).iloc[0] == pytest.approx(np.exp(with_each[own["y"].iloc[0]]), rel=1e-6)


def test_shares_of_variance_average_a_slope_over_the_rows(frame, fit):
    design = frame.assign(Intercept=1.0)[[*SLOPE]].to_numpy()

    def share(params):
        variance = (design @ covariance_of(params, "g", SLOPE) * design).sum(1).mean()
        return variance / (1 + variance)

    found = fit.variance_shares().iloc[0]
    np.testing.assert_allclose([found.estimate, found.se], [share(fit.params), *by_delta_method(share, fit)], rtol=1e-5)


def test_a_saved_fit_answers_alike(frame, fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = torchprobit.load(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    assert "Groups: g has 60 levels of 3 to 12 rows." in loaded.summary()
    pd.testing.assert_frame_equal(loaded.predict(frame, effects="predicted"), fit.predict(effects="predicted"))
    pd.testing.assert_frame_equal(loaded.predict(interval=True), fit.predict(interval=True))


def test_the_caterpillar_plot_ranks_each_effect(fit):
    first, second = fit.plot("caterpillar").axes
    assert (first.get_title(), second.get_title()) == ("g: Intercept", "g: x")
    np.testing.assert_allclose(second.lines[1].get_xdata(), np.sort(fit.random_effects()["mean"][1::2]))


def fall(frame, fit, held, names=("Intercept",)):
    """Twice that of the profile likelihood, where these parameters are held."""
    free = fit.params.drop(list(held))

    def loss(values):
        return -one_term_loglik(frame, pd.Series(dict(zip(free.index, values, strict=True)) | held), names, 0.4)

    bounds = [(-0.99, 0.99) if name.startswith("cor") else (None, None) for name in free.index]
    return 2 * (fit.llf + optimize.minimize(loss, free, bounds=bounds).fun)


@pytest.mark.slow
def test_a_profile_interval_of_a_slopes_standard_deviation(frame, fit):
    for end in fit.conf_int(method="profile", parameters="sd[g: x]").iloc[0]:
        assert fall(frame, fit, {"sd[g: x]": end}, SLOPE) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_a_further_effect_is_tested_at_the_boundary(frame, fit):
    test = fit.lr_test(torchprobit.fit("y ~ x + (1 | g)", frame))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())
    assert not fit.lr_test(torchprobit.fit("y ~ x + (x || g)", frame)).one_sided


@pytest.fixture(scope="module")
def unlike():
    """Rows of one group resemble each other less than chance would have it."""
    frame = visits([5] * 60, deviations=(0, 0))
    return frame.assign(
        y=1 * (frame["z"] - 0.4 * (frame["z"] - 0.7 * frame["x"]).groupby(frame["g"]).transform("mean") > 0)
    )


def test_a_variance_of_zero_converges_and_keeps_the_other_errors(unlike):
    with pytest.warns(BoundaryWarning, match=r"sd\[g: Intercept\] is zero"):
        fit = torchprobit.fit("y ~ x + (1 | g)", unlike)
    plain = torchprobit.fit("y ~ x", unlike)
    assert fit.converged
    assert (fit.params.iloc[2], fit.independence.pvalue) == (0, 1)
    np.testing.assert_allclose([*fit.params[:2], *fit.bse], [*plain.params, *plain.bse, np.nan], rtol=1e-4)
    np.testing.assert_allclose(fit.predict(interval=True), plain.predict(interval=True), rtol=1e-4)
    lower, upper = fit.conf_int(method="profile", parameters="sd[g: Intercept]").iloc[0]
    assert lower == 0
    assert fall(unlike, fit, {"sd[g: Intercept]": upper}) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    assert fit.variance_shares()["upper"][0] == pytest.approx(upper**2 / (1 + upper**2), rel=0.01)


def test_a_correlation_of_one_is_a_proper_maximum():
    frame = visits([8] * 40, seed=2, deviations=(1, 0))
    with pytest.warns(BoundaryWarning, match=r"cor\[g: Intercept, x\] is -?1"):
        fit = torchprobit.fit("y ~ x + (x | g)", frame)
    assert fit.converged
    assert fit.bse.isna().tolist() == [False] * 4 + [True]
    inside = fit.params * [1, 1, 1, 1, 1 - 1e-9]
    assert one_term_loglik(frame, inside, SLOPE) == pytest.approx(fit.llf, abs=1e-3)
    assert one_term_loglik(frame, inside * [1, 1, 1, 1, 0.9], SLOPE) < fit.llf


def test_the_prior_keeps_a_variance_inside(unlike):
    fit, spread = torchprobit.fit("y ~ x + (1 | g)", unlike, prior="weak"), unlike["x"].std(ddof=0)

    def loss(values):
        penalty = np.log(values[2] / (1 + values[2] ** 2)) - ((values[1] * spread) ** 2 + values[2] ** 2) / 2.5**2 / 2
        return -one_term_loglik(unlike, pd.Series(values, fit.params.index)) - penalty

    best = optimize.minimize(loss, [0, 1, 0.3], bounds=[(None, None)] * 2 + [(0.01, None)])
    np.testing.assert_allclose(fit.params, best.x, atol=1e-3)
    assert fit.converged


def test_responses_that_never_vary_in_a_group_have_no_maximum(frame):
    with pytest.warns(RidgeWarning, match=r"sd\[g: Intercept\]"):
        assert not torchprobit.fit("y ~ x + (1 | g)", frame.assign(y=frame["g"] % 2)).converged
    assert torchprobit.fit("y ~ x + (1 | g)", frame.assign(y=frame["g"] % 2), prior="weak").converged


def test_a_quadrature_that_runs_out_of_nodes_says_so(monkeypatch):
    monkeypatch.setattr("torchprobit.inference.effects.integral.ORDERS", (3, 5))
    with pytest.warns(torchprobit.ProbitWarning) as warned:
        fit = torchprobit.fit("y ~ x + (1 | g)", visits([4] * 100, deviations=(3, 0)))
    assert not fit.converged
    assert any("quadrature did not settle" in str(each.message) for each in warned)


def test_cluster_errors_come_from_the_groups_scores(frame):
    frame = frame.assign(town=frame["g"] // 3)
    plain, fit = (torchprobit.fit("y ~ x + (1 | g)", frame, cluster=name) for name in (None, "town"))
    steps = pd.DataFrame(np.eye(3) / 1e5, columns=fit.params.index)
    values = [
        [logsumexp(log_terms(frame, fit.params + sign * step)[1], axis=1) for sign in (1, -1)]
        for _, step in steps.iterrows()
    ]
    moves = plain.cov_params().to_numpy() @ (-np.diff(values, axis=1) / 2e-5).reshape(3, 20, 3).sum(2)
    np.testing.assert_allclose(fit.bse, ((moves**2).sum(1) * 20 / 19) ** 0.5, rtol=1e-3)
