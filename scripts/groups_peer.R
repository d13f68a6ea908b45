# Fits each table in a CSV file, whose column `table` numbers them. Arguments: the package, the file, the formula, and
# the nodes or points. Prints a line for each: seconds, the log-likelihood, the estimates, and the coefficients' errors.
given <- commandArgs(TRUE)
suppressMessages(library(given[1], character.only = TRUE))
effort <- as.integer(given[4])

by_lme4 <- function(rows) {
  model <- as.formula(given[3])
  function() {
    fit <- suppressMessages(glmer(model, rows, binomial("probit"), nAGQ = effort))
    c(logLik(fit), fixef(fit), as.data.frame(VarCorr(fit))$sdcor, coef(summary(fit))[, 2])
  }
}

by_ordinal <- function(rows) {
  model <- as.formula(sub("ordinal", "factor", given[3]))
  function() {
    fit <- clmm(model, data = rows, link = "probit")
    c(logLik(fit), fit$beta, fit$alpha, rev(unlist(fit$ST)))
  }
}

# The benchmark adds each row's family, and its relationships to the family's members in the columns kin0, kin1 and so on.
by_pedmod <- function(rows) {
  model <- as.formula(given[3])
  clusters <- lapply(split(rows, rows$family), function(own) {
    kin <- as.matrix(own[paste0("kin", seq_len(nrow(own)) - 1)])
    list(y = model.response(model.frame(model, own)), X = model.matrix(model, own), scale_mats = list(kin))
  })
  function() {
    from <- c(sqrt(2) * coef(glm(model, binomial("probit"), rows)), 0)
    fit <- pedmod_opt(pedigree_ll_terms(clusters, 1L), from, minvls = effort, maxvls = effort, abs_eps = 0, rel_eps = 1e-3, use_aprx = TRUE)
    c(-fit$value, head(fit$par, -1), exp(tail(fit$par, 1) / 2))
  }
}

whole <- read.csv(given[2])
for (rows in split(whole, whole$table)) {
  run <- get(paste0("by_", given[1]))(rows)
  seconds <- system.time(found <- suppressWarnings(run()))[["user.self"]]
  cat(seconds, format(found, digits = 10), "\n")
}
