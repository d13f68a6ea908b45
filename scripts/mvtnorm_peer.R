# The benchmark's exact peer: L-BFGS-B on mvtnorm's quasi-random likelihood and its analytic scores.
# Arguments: a table (the response, then the design; outcomes vary fastest), the number of outcomes, and of points.
# Prints the seconds, the coefficients and the correlations.
suppressMessages(library(mvtnorm))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.table(arguments[1]))
n_outcomes <- as.integer(arguments[2])
n_points <- as.integer(arguments[3])
design <- rows[, -1, drop = FALSE]
is_one <- matrix(rows[, 1] == 1, nrow = n_outcomes)
of_beta <- seq_len(ncol(design))

began <- proc.time()[["elapsed"]]
set.seed(0)
fixed <- list(
  lower = ifelse(is_one, 0, -Inf), upper = ifelse(is_one, Inf, 0),
  M = n_points, w = t(qrng::ghalton(n_points, n_outcomes - 1))
)
unit_factor <- function(psi) ltMatrices(as.matrix(psi[-of_beta]), diag = FALSE)

# One call gives the likelihood and the scores, so keep it for the optimiser's second question.
last <- NULL
evaluate <- function(psi) {
  if (!identical(psi, last$psi)) {
    moving <- list(mean = matrix(design %*% psi[of_beta], nrow = n_outcomes), chol = standardize(chol = unit_factor(psi)))
    answer <- do.call(slpmvnorm, c(fixed, moving))
    by_factor <- destandardize(chol = unit_factor(psi), score_schol = answer$chol)
    slope <- c(as.vector(answer$mean) %*% design, rowSums(Lower_tri(by_factor, diag = FALSE)))
    last <<- list(psi = psi, height = sum(answer$logLik), slope = slope)
  }
  last
}
independent <- glm.fit(design, rows[, 1], family = binomial(link = "probit"))$coefficients
best <- optim(
  c(independent, numeric(choose(n_outcomes, 2))), function(psi) evaluate(psi)$height, function(psi) evaluate(psi)$slope,
  method = "L-BFGS-B", control = list(fnscale = -1, factr = 1e8, maxit = 500)
)$par
correlation <- as.array(chol2cor(unit_factor(best)))[, , 1]
cat(proc.time()[["elapsed"]] - began, best[of_beta], correlation[lower.tri(correlation)], "\n")
