"""The latent correlations of a table's columns."""

import numpy as np
import pandas as pd
import pytest
from exact import bivariate_cdf, hessian
from scipy.optimize import minimize
from scipy.stats import norm

import torchprobit
from torchprobit import ProbitError, UnidentifiedWarning

TRUTH = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])


@pytest.fixture(scope="module")
def frame():
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), TRUTH, 800)
    return pd.DataFrame({"yes": 1 * (z[:, 0] > 0.3), "grade": np.digitize(z[:, 1], [-0.5, 0.6]), "height": 5 * z[:, 2]})


def correlation_and_error(loglik, start):
    """The correlation is the first parameter."""
    found = minimize(lambda point: -loglik(point), start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    return found.x[0], np.linalg.inv(-hessian(loglik, found.x))[0, 0] ** 0.5


def test_pairwise_estimates_are_each_pairs_maximum(frame):
    counts = pd.crosstab(frame.yes, frame.grade).to_numpy()

    def polychoric(point):
        below = [[bivariate_cdf(h, k, point[0]) for k in (-9, *point[2:], 9)] for h in (-9, point[1], 9)]
        return (counts * np.log(np.diff(np.diff(np.reshape(below, (3, 4)), axis=0)))).sum()

    def biserial(point):
        rho, threshold, mean, deviation = point
        index = (rho * (frame.height - mean) / deviation - threshold) / np.sqrt(1 - rho**2)
        return (norm.logpdf(frame.height, mean, deviation) + norm.logcdf((2 * frame.yes - 1) * index)).sum()

    found = torchprobit.polychoric(frame, method="pairwise")
    assert found.kinds == {"yes": "ordinal", "grade": "ordinal", "height": "continuous"}
    for other, loglik, start in ("grade", polychoric, [0.4, 0.3, -0.5, 0.6]), ("height", biserial, [-0.3, 0.3, 0.1, 5]):
        pair = found.estimate.loc[other, "yes"], found.se.loc["yes", other]
        assert pair == pytest.approx(correlation_and_error(loglik, start), abs=1e-4)


@pytest.mark.slow
def test_the_joint_matrix_is_valid_where_the_pairwise_one_is_not():
    """Each pair is seen in rows of its own, with correlations that cannot all hold."""
    rng, pairs = np.random.default_rng(0), {"ab": 0.8, "bc": 0.8, "ac": -0.8}
    draws = {pair: rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 200) for pair, rho in pairs.items()}
    frame = pd.concat([pd.DataFrame(1 * (z > 0), columns=[*pair]) for pair, z in draws.items()], ignore_index=True)
    assert np.linalg.eigvalsh(torchprobit.polychoric(frame, method="pairwise").estimate)[0] < -0.3
    with pytest.warns(torchprobit.BoundaryWarning):
        assert np.linalg.eigvalsh(torchprobit.polychoric(frame).estimate)[0] >= 0


def test_missing_values_weights_and_files(frame, tmp_path):
    frame = frame.assign(grade=frame.grade.mask(frame.height > 3), n=1 + frame.index % 2)
    frame.to_csv(tmp_path / "table.csv")
    found = torchprobit.polychoric(tmp_path / "table.csv", weights="n")
    result = torchprobit.fit("yes + ordinal(grade) + continuous(height) ~ 1", frame.loc[frame.index.repeat(frame.n)])
    np.testing.assert_allclose(found.estimate.to_numpy()[np.triu_indices(3, 1)], result.params[-3:], atol=1e-4)
    np.testing.assert_allclose(found.se.to_numpy()[np.triu_indices(3, 1)], result.bse[-3:], rtol=1e-3)
    assert (np.abs(found.estimate - TRUTH) <= 4 * 1.5**0.5 * found.se).all(axis=None)


@pytest.mark.parametrize("method", ["joint", "pairwise"])
def test_columns_that_are_never_seen_together_have_none(frame, method):
    apart = frame.assign(yes=frame.yes[:400], grade=frame.grade[400:])
    with pytest.warns(UnidentifiedWarning):
        found = torchprobit.polychoric(apart, method=method).estimate
    assert found.isna().sum().to_dict() == {"yes": 1, "grade": 1, "height": 0}


def test_refusals(frame):
    with pytest.raises(ProbitError, match="from 2 to 100 columns"):
        torchprobit.polychoric(frame, "yes")
    with pytest.raises(ProbitError, match="Unknown column 'weight'"):
        torchprobit.polychoric(frame, ["yes", "weight"])
