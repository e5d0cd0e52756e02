# Rscript peers.R JOB DATA NAMES RESULT [ESTIMATES]: the result is the seconds, then the answers.
arguments <- commandArgs(trailingOnly = TRUE)
names <- strsplit(arguments[3], ",")[[1]]
values <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
data <- setNames(as.data.frame(matrix(values, ncol = length(names))), names)
suppressMessages({library(survival); library(sn)})

tobit <- function(rows) {
  survreg(Surv(y, y > 0, type = "left") ~ ., data = rows, dist = "gaussian", x = TRUE)
}
jobs <- list(
  tobit = function() {
    fit <- tobit(data)
    curvatures <- lapply(c("ldcase", "ldresp", "ldshape"), function(type) residuals(fit, type))
    c(coef(fit), fit$scale, curvatures[[1]])
  },
  skew_normal = function() as.numeric(selm(y ~ ., data = data, family = "SN")@logL),
  skew_t = function() as.numeric(selm(y ~ ., data = data, family = "ST")@logL),
  loglik = function() {
    theta <- as.numeric(arguments[-(1:4)])
    location <- drop(cbind(1, as.matrix(data[-1])) %*% theta[1:10])
    sum(dst(data$y - location, 0, theta[11], theta[12], c(theta, Inf)[13], log = TRUE))
  },
  deletion = function() sapply(seq_len(nrow(data)), function(i) coef(tobit(data[-i, ]))),
  least_squares = function() influence.measures(lm(y ~ ., data = data))$infmat[, "hat"]
)
repeats <- if (arguments[1] == "least_squares") 3 else 1
seconds <- Inf
for (i in seq_len(repeats)) {
  seconds <- min(seconds, system.time(answers <- jobs[[arguments[1]]]())[["elapsed"]])
}
writeBin(as.numeric(c(seconds, answers)), arguments[4])
