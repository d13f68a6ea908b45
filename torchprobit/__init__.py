"""Maximum likelihood for multivariate probit models by sequential Monte Carlo EM."""
