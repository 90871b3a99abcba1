# Times one trial of 100 subjects with 5 binary covariates in an installed carat. Prints CPU seconds.
# Usage: Rscript carat.R atkinson | minimisation
suppressMessages(library(carat))
method <- c(atkinson = "DoptBCD", minimisation = "PocSimMIN")[[commandArgs(trailingOnly = TRUE)[1]]]

# evalRand.sim runs all its trials inside C++, which is carat's fastest route.
study <- function(trials, ...) {
  evalRand.sim(
    n = 100, N = trials, Replace = TRUE, cov_num = 5, level_num = rep(2, 5), pr = rep(0.5, 10),
    method = method, ...
  )
}

settings <- if (method == "PocSimMIN") list(weight = rep(0.2, 5), p = 0.8) else list()

set.seed(0)
invisible(do.call(study, c(100, settings)))
times <- system.time(do.call(study, c(2000, settings)))
cat("\n", (times[["user.self"]] + times[["sys.self"]]) / 2000, "\n")
