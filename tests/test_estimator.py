import numpy as np
import pytest
from exact import orthant_log_probs
from factor_models import Items
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchprobit
from torchprobit import ProbitError
from torchprobit.estimator import MultivariateProbit, log_likelihood


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
@parametrize_with_checks([MultivariateProbit(), MultivariateProbit(prior="weak")])
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_estimator_works_in_scikit_learn(households):
    x, y = households[["x"]], households[["y1", "y2"]]
    pipeline = make_pipeline(StandardScaler(), MultivariateProbit()).fit(x, y)
    assert np.allclose(pipeline.predict_proba(x), torchprobit.fit("y1 + y2 ~ x", households).predict(), atol=2e-3)
    assert pipeline.score(x, y) == (pipeline.predict(x) == y).all(axis=1).mean()
    assert cross_val_score(pipeline, x, y, cv=3, error_score="raise").mean() > y.value_counts(normalize=True).max()
    for labels in y, y.y1:
        assert cross_val_score(pipeline, x, labels, cv=3, scoring="roc_auc", error_score="raise").mean() > 0.6
    with pytest.raises(ProbitError, match="0, 1 or NaN"):
        pipeline.fit(x, y + 1)


def test_one_label_may_have_any_two_values(households):
    words, numbers = (
        MultivariateProbit().fit(X=households[["x"]], Y=y) for y in (households.y3, households.y3 == "yes")
    )
    assert words.classes_.tolist() == ["no", "yes"]
    assert ((words.predict(households[["x"]]) == "yes") == numbers.predict(households[["x"]])).all()


def test_the_log_likelihood_is_that_of_new_rows(households):
    x, y = households[["x"]].to_numpy(), households[["y1", "y2"]].to_numpy()
    model = MultivariateProbit().fit(x[:300], y[:300])
    exact = orthant_log_probs(model.intercept_ + x[300:] @ model.coef_.T, model.correlation_, y[300:])
    assert log_likelihood(model, x[300:], y[300:]) == pytest.approx(exact.mean(), abs=1e-4)
    with pytest.raises(ProbitError, match="in their order"):
        log_likelihood(MultivariateProbit().fit(x, households[["y1", "y2"]]), x, households[["y2", "y1"]])
    assert -np.inf < log_likelihood(model, [[-200.0]], [[1, 0]]) < -1000


@pytest.mark.slow
def test_a_search_by_likelihood_finds_the_covariance():
    items = Items(q=1, missing=0.1)
    grid = {"multivariateprobit__covariance": ["independent", "factor"]}
    pipeline = make_pipeline(StandardScaler(), MultivariateProbit(factors=1, prior="weak"))
    with pytest.warns(UserWarning, match="factors is not used"):
        search = GridSearchCV(pipeline, grid, scoring=log_likelihood, cv=KFold(2), error_score="raise").fit(
            items.x, items.codes
        )
    assert search.best_estimator_[-1].result_.loadings.shape == (7, 1)
    assert search.best_estimator_[-1].result_.prior == "weak"
    assert log_likelihood(search, items.x, items.codes) > search.best_score_
