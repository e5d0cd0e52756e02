# Rscript mixed.R JOB DATA NAMES RESULT: the result is the seconds, then the answers.
arguments <- commandArgs(trailingOnly = TRUE)
names <- strsplit(arguments[3], ",")[[1]]
values <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
data <- setNames(as.data.frame(matrix(values, ncol = length(names))), names)
suppressMessages(library(lme4))

summarised <- function(fit) c(logLik(fit), fixef(fit), sigma(fit))
jobs <- list(
  deletion = function() {
    fit <- lmer(y ~ x + (x | g), data, REML = FALSE)
    influence(fit)[["fixed.effects[-case]"]]
  },
  slopes = function() summarised(lmer(y ~ x + (x | g), data, REML = FALSE)),
  crossed = function() summarised(lmer(y ~ service + (1 | s) + (1 | d), data, REML = FALSE)),
  insteval = function() data.matrix(InstEval[c("y", "service", "s", "d")])
)
seconds <- system.time(answers <- jobs[[arguments[1]]]())[["elapsed"]]
writeBin(as.numeric(c(seconds, answers)), arguments[4])
