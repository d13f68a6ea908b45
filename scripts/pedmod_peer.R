# The benchmark's fastest exact peer: the method of Berndt, Hall, Hall and Hausman on pedmod's box derivatives.
# Arguments: a table (the response, then the design; outcomes vary fastest), the number of outcomes, and of points.
# Prints the seconds, the coefficients and the correlations.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- unname(as.matrix(read.table(arguments[1])))
n_outcomes <- as.integer(arguments[2])
n_points <- as.integer(arguments[3])
design <- rows[, -1, drop = FALSE]
unit <- (seq_len(nrow(rows)) - 1) %/% n_outcomes
cells_of_units <- split(seq_len(nrow(rows)), unit)
from <- c(-Inf, 0)[rows[, 1] + 1]
to <- c(0, Inf)[rows[, 1] + 1]
is_pair <- lower.tri(diag(n_outcomes))
differentiate_box <- pedmod::mvndst_grad

filled <- function(correlations) {
  full <- diag(n_outcomes)
  full[is_pair] <- correlations
  full + t(full) - diag(n_outcomes)
}

unit_scores <- function(beta, correlations) {
  set.seed(0) # The same points in every pass, so that the steps settle.
  centres <- drop(design %*% beta)
  covariance <- filled(correlations)
  slopes <- sapply(cells_of_units, function(cells) {
    box <- differentiate_box(from[cells], to[cells], centres[cells], covariance,
      minvls = n_points, maxvls = n_points, abs_eps = 0, rel_eps = 0, n_sequences = 1, use_aprx = TRUE
    )
    c(box$d_mu, 2 * box$d_sigma[is_pair]) / box$likelihood
  })
  by_mean <- seq_len(n_outcomes)
  cbind(rowsum(design * as.vector(slopes[by_mean, ]), unit), t(slopes[-by_mean, , drop = FALSE]))
}

began <- proc.time()[["elapsed"]]
beta <- glm.fit(design, rows[, 1], family = binomial(link = "probit"))$coefficients
correlations <- numeric(sum(is_pair))
of_beta <- seq_along(beta)
for (attempt in seq_len(50)) {
  scores <- unit_scores(beta, correlations)
  variance <- chol2inv(chol(crossprod(scores)))
  direction <- drop(variance %*% colSums(scores))
  is_inside <- function(share) min(eigen(filled(correlations + share * direction[-of_beta]))$values) > 0.02
  change <- direction * Find(is_inside, 2^-(0:30))
  beta <- beta + change[of_beta]
  correlations <- correlations + change[-of_beta]
  if (all(change^2 < 0.02^2 * diag(variance))) break
}
cat(proc.time()[["elapsed"]] - began, beta, correlations, "\n")
