# The benchmark's peer for box probabilities: mvtnorm's lpmvnorm on quasi-random points.
# Arguments: a table of centred bounds (p lower, then p upper), the covariance, and the number of points.
# Prints the seconds and the log probabilities.
suppressMessages(library(mvtnorm))
arguments <- commandArgs(trailingOnly = TRUE)
bounds <- t(as.matrix(read.table(arguments[1])))
root <- t(chol(as.matrix(read.table(arguments[2]))))
n_points <- as.integer(arguments[3])
p <- nrow(root)
dimnames(bounds) <- NULL
factor <- ltMatrices(as.matrix(root[lower.tri(root, diag = TRUE)]), diag = TRUE, byrow = FALSE)
set.seed(0)
points <- t(qrng::sobol(n_points, p - 1, randomize = "digital.shift"))

began <- proc.time()[["elapsed"]]
found <- lpmvnorm(bounds[1:p, ], bounds[-(1:p), ], chol = factor, M = n_points, w = points, logLik = FALSE, tol = 1e-300)
cat(format(c(proc.time()[["elapsed"]] - began, found), digits = 15), "\n")
