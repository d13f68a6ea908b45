"""The E step and its integrators, which give the log-likelihood, its score and its information."""
