"""Tables with measured outcomes, and their likelihoods by NumPy and SciPy alone."""

from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

INF = np.inf


def box_probability(low, high, sigma, n_nodes=25):
    """Of centred edges `[n, b]`, one coordinate after the other, by the trapezoid rule on each one's normal scores."""
    scale = sigma[0, 0] ** 0.5
    below, mass = ndtr(low[:, 0] / scale), ndtr(high[:, 0] / scale) - ndtr(low[:, 0] / scale)
    if len(sigma) == 1:
        return mass
    scores, slopes = np.linspace(-5.5, 5.5, n_nodes), sigma[1:, 0] / sigma[0, 0]
    values = scale * ndtri((below[:, None] + mass[:, None] * ndtr(scores)).clip(1e-300, 1 - 1e-16))
    edges = ((edge[:, None, 1:] - values[..., None] * slopes).reshape(-1, len(slopes)) for edge in (low, high))
    rest = box_probability(*edges, sigma[1:, 1:] - np.outer(slopes, sigma[0, 1:]), n_nodes).reshape(values.shape)
    return mass * np.average(rest, axis=1, weights=stats.norm.pdf(scores))


def row_likelihoods(low, high, means, sigma, dof=None, n_nodes=25):
    """`[n]`, for cells `[n, p]`. A Student t is taken as a mixture of normals."""
    if dof:
        scores = np.linspace(-6, 6, 31)
        parts = [row_likelihoods(low, high, means, sigma * dof / own) for own in stats.chi2.ppf(ndtr(scores), dof)]
        return np.average(parts, axis=0, weights=stats.norm.pdf(scores))
    kinds, found = np.where(low == high, 2, np.isfinite(low) | np.isfinite(high)), np.ones(len(low))
    for kind in np.unique(kinds, axis=0):
        rows, seen, boxed = (kinds == kind).all(1), kind == 2, kind == 1
        below, above, own = (low - means)[rows], (high - means)[rows], sigma[seen][:, seen]
        slopes = np.linalg.solve(own, sigma[seen][:, boxed])
        if seen.any():
            whitened = np.linalg.solve(root := np.linalg.cholesky(own), above[:, seen].T)
            found[rows] = stats.norm.pdf(whitened).prod(0) / root.diagonal().prod()
        if boxed.any():
            shift, left = above[:, seen] @ slopes, sigma[boxed][:, boxed] - sigma[boxed][:, seen] @ slopes
            found[rows] *= box_probability(below[:, boxed] - shift, above[:, boxed] - shift, left, n_nodes)
    return found


def assert_is_maximum(fit, loglik, tolerance=1e-3):
    """Its value, its slope of zero and its curvature, along directions that are one standard error long."""
    assert fit.converged
    known = fit.bse.notna()
    covariance, se = fit.cov_params().loc[known, known].to_numpy(), fit.bse[known].to_numpy()
    turn = stats.ortho_group.rvs(len(se), random_state=0) if len(se) > 1 else np.ones((1, 1))
    directions = se[:, None] * np.linalg.cholesky(covariance / np.outer(se, se)) @ turn
    top, step, tolerance = loglik(fit.params), 0.05, tolerance + 4 * fit.mc_error
    if fit.prior is None:
        assert abs(fit.llf - top) < 1e-3 + 4 * fit.llf_mc_se
    for direction in directions.T:
        above, below = (
            loglik(fit.params.add(pd.Series(sign * step * direction, known.index[known]), fill_value=0))
            for sign in (1, -1)
        )
        assert abs(above - below) / (2 * step) < tolerance
        assert abs((above + below - 2 * top) / step**2 + 1) < 2 * tolerance


def correlations(params, names):
    found = np.eye(len(names))
    for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
        found[i, j] = found[j, i] = params.get(f"cor[{names[i]}, {names[j]}]", 0)
    return found


class Survey:
    """Outcomes of every kind, on very different scales, each with some responses missing."""

    kinds: ClassVar = {
        "income": "continuous(income)",
        "share": "continuous(share)",
        "spend": "censored(spend, lower=0, upper=cap)",
        "band": "interval(band, top)",
        "health": "ordinal(health)",
        "owns": "owns",
        "smokes": "smokes",
    }

    def __init__(self, n=300, seed=0, missing=0.1, dof=None):
        rng, p = np.random.default_rng(seed), len(self.kinds)
        x, loadings = rng.normal(size=n), np.array([0.7, -0.6, 0.6, 0.5, 0.7, -0.5, 0.6])
        noise = rng.normal(size=(n, 1)) * loadings + rng.normal(size=(n, p)) * np.sqrt(1 - loadings**2)
        z = 0.4 * x[:, None] + noise / (np.sqrt(rng.chisquare(dof, (n, 1)) / dof) if dof else 1)
        cap, ends = rng.choice([250, 400, np.nan], n), np.array([np.nan, 10, 15, 25, np.nan])
        bands = np.searchsorted(ends[1:-1], 16 + 8 * z[:, 3])
        columns = {
            "income": 40_000 + 12_000 * z[:, 0],
            "share": 0.02 + 0.004 * z[:, 1],
            "spend": np.fmin((80 + 200 * z[:, 2]).clip(min=0), cap),
            "band": ends[bands],
            "health": np.searchsorted([-0.5, 0.6], z[:, 4]),
            "owns": z[:, 5] > 0,
            "smokes": z[:, 6] > 0.3,
        }
        are_missing = rng.random((n, p)) < missing
        self.frame = pd.DataFrame(columns, dtype=float).mask(are_missing)
        self.frame = self.frame.assign(top=np.where(are_missing[:, 3], np.nan, ends[bands + 1]), x=x, cap=cap)
        self.frame["count"] = rng.integers(1, 4, n)

    def formula(self, names):
        return " + ".join(map(self.kinds.get, names)) + " ~ x"

    def cells(self, name, params):
        values = self.frame[name].to_numpy()
        if name == "spend":
            low, high = np.where(values == 0, -INF, values), np.where(values == self.frame.cap, INF, values)
        elif name == "band":
            low, high = values, self.frame.top.to_numpy()
        elif name in ("income", "share"):
            low, high = values, values
        else:
            cuts = [params["health: 0|1"], params["health: 1|2"]] if name == "health" else [0]
            codes = np.nan_to_num(values, nan=len(cuts) + 1).astype(int)
            low, high = np.array([-INF, *cuts, -INF])[codes], np.array([*cuts, INF, INF])[codes]
        return np.where(np.isnan(low), -INF, low), np.where(np.isnan(high), INF, high)

    def means(self, names, params):
        return np.column_stack(
            [params.get(f"{name}: Intercept", 0) + params[f"{name}: x"] * self.frame.x for name in names]
        )

    def sigma(self, names, params, structure=correlations):
        scales = np.array([params.get(f"sd[{name}]", 1) for name in names])
        return structure(params, names) * np.outer(scales, scales)

    def rows(self, names, params, structure=correlations, **options):
        """Each row's log-likelihood."""
        low, high = np.stack([self.cells(name, params) for name in names], axis=2)
        return np.log(
            row_likelihoods(low, high, self.means(names, params), self.sigma(names, params, structure), **options)
        )


def workers(n=600, seed=0, rho=0.6):
    """`wage` is seen for those who work, whom `kids` keep at home. `pay` is seen for all, and rises by 3 with work."""
    rng = np.random.default_rng(seed)
    (x, kids, first, second), frame = rng.normal(size=(4, n)), pd.DataFrame()
    works = 0.3 + 0.5 * x - kids + first > 0
    wage = 20 + 2 * x + 5 * (rho * first + np.sqrt(1 - rho**2) * second)
    return frame.assign(x=x, kids=kids, works=1 * works, wage=np.where(works, wage, np.nan), pay=wage + 3 * works)
