"""The truncated multivariate normal and Student t for any use, on the samplers that the fit uses."""

from torchprobit.truncated.distributions import TruncatedMultivariateNormal, TruncatedMultivariateStudentT
from torchprobit.truncated.loss import MultivariateProbitLoss
from torchprobit.truncated.probability import box_log_prob

__all__ = ["MultivariateProbitLoss", "TruncatedMultivariateNormal", "TruncatedMultivariateStudentT", "box_log_prob"]
