# Usage: Rscript peers.R JOB ROWS.csv RESULT.txt [CLUSTERS [STARTS]]
# ROWS.csv has the columns g and y, the features, and for the job "flexmix" a starting cluster.
# RESULT.txt gets the seconds that the fit took, and then each group's coefficients.
args <- commandArgs(trailingOnly = TRUE)
library(if (args[1] == "lme4") "lme4" else "flexmix", character.only = TRUE)
rows <- read.csv(args[2])
rows$g <- factor(rows$g)
terms <- paste(setdiff(names(rows), c("g", "y", "start")), collapse = " + ")
sizes <- as.integer(args[-(1:3)])
set.seed(0)

# The features of simulated data need no intercept, and those of a table have none of their own.
mixture <- as.formula(sprintf("y ~ 0 + %s | g", terms))
keep_all <- list(minprior = 0)
fit_once <- switch(args[1],
  lme4 = function() {
    model <- as.formula(sprintf("y ~ %s + (%s | g)", terms, terms))
    control <- lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
    lmer(model, rows, REML = FALSE, control = control)
  },
  flexmix = function() flexmix(mixture, rows, cluster = rows$start, control = keep_all),
  starts = function() {
    initFlexmix(mixture, rows, k = sizes[1], nrep = sizes[2], control = keep_all, verbose = FALSE)
  },
  sizes = function() {
    model <- as.formula(sprintf("y ~ %s | g", terms))
    getModel(initFlexmix(model, rows, k = seq_len(sizes[1]), nrep = 1, verbose = FALSE), "BIC")
  }
)
seconds <- system.time(fit <- fit_once())[["elapsed"]]

coefficients <- if (args[1] == "lme4") {
  as.matrix(coef(fit)$g)
} else {
  centers <- as.matrix(parameters(fit))
  memberships <- posterior(fit)[match(levels(rows$g), rows$g), , drop = FALSE]
  memberships %*% t(centers[-nrow(centers), , drop = FALSE]) # the last row is the noise
}
writeLines(format(c(seconds, t(coefficients)), digits = 15), args[3])
