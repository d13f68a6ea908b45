# The benchmark's peer for a selection model: sampleSelection's maximum likelihood fit, with its standard errors.
# Arguments: a table (selected, the outcome, then the covariates), and how many of the covariates the outcome has.
# Prints the seconds, the coefficients, the standard deviation and the correlation.
suppressMessages(library(sampleSelection))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.table(arguments[1], na.strings = "nan", colClasses = "numeric")
covariates <- names(rows)[-(1:2)]
selected <- reformulate(covariates, "V1")
outcome <- reformulate(covariates[seq_len(as.integer(arguments[2]))], "V2")

began <- proc.time()[["elapsed"]]
fit <- selection(selected, outcome, rows)
errors <- sqrt(diag(vcov(fit)))
cat(proc.time()[["elapsed"]] - began, format(coef(fit), digits = 12), "\n")
