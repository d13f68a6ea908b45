# The benchmark's fastest peer for box probabilities: pedmod's mvndst, with the settings that suit it best.
# Arguments: a table of centred bounds (p lower, then p upper), the covariance, and the number of points.
# Prints the seconds and the log probabilities.
arguments <- commandArgs(trailingOnly = TRUE)
bounds <- unname(t(read.table(arguments[1])))
covariance <- unname(as.matrix(read.table(arguments[2])))
n_points <- as.integer(arguments[3])
first <- seq_len(nrow(covariance))
integrate_box <- pedmod::mvndst
set.seed(0)

seconds <- system.time(found <- apply(bounds, 2, function(box) {
  integrate_box(box[first], box[-first], 0 * first, covariance,
    minvls = n_points, maxvls = n_points, abs_eps = 0, rel_eps = 0, n_sequences = 1, use_aprx = TRUE
  )
}))[["elapsed"]]
cat(format(c(seconds, log(found)), digits = 15), "\n")
