"""The share of each outcome's latent variance that each group's effects have."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from torchprobit.errors import ProbitError, choose
from torchprobit.numerics.derivatives import slopes_of
from torchprobit.numerics.modes import default_modes
from torchprobit.results.profiles import profile_ends
from torchprobit.results.questions import Questions
from torchprobit.results.statistics import wald_columns


@default_modes()
def wald_shares(result: Questions, alpha: float) -> pd.DataFrame:
    """The shares, with intervals made on the logit scale. A share of 0 or 1 has neither a standard error nor an
    interval.
    """
    space, sigma = result._space_of_effects(), result._sigma
    assert sigma is not None
    if result.response == "multinomial":
        raise ProbitError("A choice's utilities have no one variance to take shares of.")
    theta = sigma.coordinates(result.params)[space.n_coefficients :]
    labels = space.share_labels()
    shares = space.shares(theta).numpy()
    slopes = slopes_of(space.shares, theta).numpy()
    gradients = sigma.by_params(result.params, np.pad(slopes, ((0, 0), (space.n_coefficients, 0))))
    is_inside = (shares > 0) & (shares < 1)
    se = np.where(is_inside, np.sqrt(result._spread_of_answers().variances_of(gradients)), np.nan)
    inner = np.where(is_inside, shares, np.nan)
    ends = wald_columns(logit(inner), se / (inner * (1 - inner)), alpha)
    names = result._outcome_columns
    table = pd.DataFrame([(names[j], group or "residual") for j, group in labels], columns=["outcome", "group"])
    return table.assign(estimate=shares, se=se, lower=expit(ends["lower"]), upper=expit(ends["upper"]))


def variance_shares(result: Questions, alpha: float, method: str, seed: int) -> pd.DataFrame:
    by_profile = choose("method", method, {"wald": False, "profile": True})
    table = wald_shares(result, alpha)
    has_likelihood = not (result._assumptions.sampling_weights or result._assumptions.clusters)
    wanted = table.index[by_profile | (table["estimate"].isin([0, 1]) & has_likelihood & (result._fitted is not None))]
    if len(wanted):
        names = [(f"the share of {table['group'][i]}", len(result.params) + i, table["se"][i]) for i in wanted]
        table.loc[wanted, ["lower", "upper"]] = profile_ends(result, names, alpha, seed).to_numpy()
    return table
