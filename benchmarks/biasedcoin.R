# Times one paper-static trial in an installed biasedcoin. Prints CPU seconds.
# Usage: Rscript biasedcoin.R myopic | backward HORIZON | rollout TRAJECTORIES
suppressMessages({
  library(arm)
  library(biasedcoin)
})
arguments <- commandArgs(trailingOnly = TRUE)
setting <- as.integer(arguments[2])
truth <- c(0, 1, 1)

trial <- function() {
  z <- data.frame(z = sample(c(-1, 1), 100, replace = TRUE))
  switch(arguments[1],
    myopic = logit.des(z, truth, 10, lossfunc = calc.y.DA),
    backward = logit.nonmy(z, truth, 10, 0.5, setting, lossfunc = calc.y.DA),
    rollout = simfuture.logis(z, truth, 10, 2, setting, 0.5, lossfunc = calc.y.DA)
  )
}

set.seed(0)
repeats <- if (arguments[1] == "myopic") 10 else 1
if (repeats > 1) invisible(suppressWarnings(trial()))
times <- system.time(for (k in seq_len(repeats)) suppressWarnings(trial()))
cat("\n", (times[["user.self"]] + times[["sys.self"]]) / repeats, "\n")
