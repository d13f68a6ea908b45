"""What follows the estimates: the log-likelihood and standard errors."""
