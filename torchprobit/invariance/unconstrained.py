"""Invariances that let the scale move while Q is maximised.

`Projected` takes sigma = S, the paper's equation 9, and rescales afterwards. `InvariantQ` maximises its equation 19,

    Q-tilde = -N/2 (log |Omega| + tr(Omega^-1 S(beta / d))),

over a correlation matrix Omega `[p, p]` by equation 23, and over the free scales d `[p]` or `[1]` by least squares.
"""

import torch
from torch import Tensor

from torchprobit.invariance.base import Invariance, fewest_unit_variances
from torchprobit.model.design import Design
from torchprobit.model.fixed_point import constrained_covariance
from torchprobit.model.parameters import Parameters
from torchprobit.model.q_function import QFunction

#: A guard on the cycles of `InvariantQ`. Every cycle raises Q-tilde, so stopping early is safe.
MAX_CYCLES = 100


class Projected(Invariance):
    """Q is maximised with no constraint and the result projected by the model's symmetry: parameter-expanded EM."""

    rescales = True

    def unit_variances(self, design: Design) -> Tensor:
        return fewest_unit_variances(design)

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        return Parameters(parameters.beta, q.scatter(parameters.beta))


class InvariantQ(Invariance):
    """The paper's Q-tilde, which shares the likelihood's symmetry: cycles between Omega and the free scales D."""

    rescales = True

    def unit_variances(self, design: Design) -> Tensor:
        return fewest_unit_variances(design)

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        design = q.observations.design
        unit = self.unit_variances(q.observations.design)
        # The free scalings, as the columns of an indicator matrix over outcomes and over coefficients.
        group = torch.zeros_like(unit, dtype=torch.long) if design.owner is None else unit.nonzero()[:, 0]
        of_beta = group.new_zeros(design.n_coefficients) if design.owner is None else design.owner
        member = torch.nn.functional.one_hot(group).double()
        means = design.means(parameters.beta)
        square = q.average_outer(means, means)
        cross = q.average_outer(means, q.moments.mean)
        omega = parameters.sigma
        inverse_d = member.new_ones(member.shape[1])
        for _ in range(MAX_CYCLES):
            omega = constrained_covariance(q.scatter(parameters.beta * inverse_d[of_beta]), omega, unit.diag())
            precision = omega.inverse()
            normal = member.T @ (precision * square) @ member
            miss = member.T @ (precision * cross).sum(1) - normal @ inverse_d
            change = torch.linalg.pinv(normal, hermitian=True) @ miss  # An outcome with mean zero has no scale to find.
            inverse_d = inverse_d + change
            if change.abs().max() < 1e-8:
                break
        return Parameters(parameters.beta * inverse_d[of_beta], omega)
