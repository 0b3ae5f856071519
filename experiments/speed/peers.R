# Usage: Rscript peers.R JOB ROWS.csv RESULT.txt [CLUSTERS [STARTS]]
#        Rscript peers.R LR_test ROWS.csv RESULT.txt DRAWS
#        Rscript peers.R glmmTMB ROWS.csv RESULT.txt THREADS
# ROWS.csv has the columns g and y, the features x0, x1, ..., and for a single run of flexmix a
# starting cluster. In a binomial mixed model, features c0, c1, ... are common to all groups.
# RESULT.txt gets the seconds that the fit took, and then each group's coefficients; or for a
# binomial or Poisson job the log-likelihood; or for LR_test the statistics, the data's own first.
args <- commandArgs(trailingOnly = TRUE)
package <- switch(args[1], lme4 = , glmer = "lme4", glmmTMB = "glmmTMB", "flexmix")
library(package, character.only = TRUE)
rows <- read.csv(args[2])
rows$g <- factor(rows$g)
terms <- paste(setdiff(names(rows), c("g", "y", "start")), collapse = " + ")
sizes <- as.integer(args[-(1:3)])
set.seed(0)

# The features of simulated data need no intercept, and those of a table have none of their own.
mixture <- as.formula(sprintf("y ~ 0 + %s | g", terms))
keep_all <- list(minprior = 0)
varying <- paste(grep("^x", names(rows), value = TRUE), collapse = " + ")
slopes <- as.formula(sprintf("y ~ %s + (%s | g)", terms, varying))
fit_once <- switch(args[1],
  lme4 = function() {
    control <- lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
    lmer(slopes, rows, REML = FALSE, control = control)
  },
  flexmix = function() flexmix(mixture, rows, cluster = rows$start, control = keep_all),
  starts = function() {
    initFlexmix(mixture, rows, k = sizes[1], nrep = sizes[2], control = keep_all, verbose = FALSE)
  },
  sizes = function() {
    model <- as.formula(sprintf("y ~ %s | g", terms))
    getModel(initFlexmix(model, rows, k = seq_len(sizes[1]), nrep = 1, verbose = FALSE), "BIC")
  },
  binomial = , poisson = function() {
    model <- if (args[1] == "poisson") mixture else as.formula(
      sprintf("cbind(y, 1 - y) ~ 0 + %s | g", terms)
    )
    family <- FLXMRglm(family = args[1])
    flexmix(model, rows, cluster = rows$start, model = family, control = keep_all)
  },
  # Neither works out standard errors. glmer's default optimizers take longer than this one.
  glmer = function() {
    glmer(slopes, rows, binomial, glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE))
  },
  glmmTMB = function() {
    control <- glmmTMBControl(parallel = sizes)
    glmmTMB(slopes, rows, binomial, se = FALSE, control = control)
  },
  # Its R counts the data itself.
  LR_test = function() LR_test(flexmix(mixture, rows, k = 1, control = keep_all), R = sizes + 1)
)
time_once <- function() system.time(fit <<- fit_once())[["elapsed"]]
seconds <- time_once()
by_likelihood <- args[1] %in% c("binomial", "poisson", "glmer", "glmmTMB")
# R's first call loads and compiles code, which would show in a short job.
if (by_likelihood && seconds < 3) seconds <- min(seconds, time_once(), time_once())

answer <- if (by_likelihood) {
  if (args[1] == "glmmTMB") -fit$fit$objective else as.numeric(logLik(fit))
} else if (args[1] == "LR_test") {
  2 * apply(fit$bootstrap.results@logLik, 1, diff)
} else if (args[1] == "lme4") {
  as.matrix(coef(fit)$g)
} else {
  centers <- as.matrix(parameters(fit))
  memberships <- posterior(fit)[match(levels(rows$g), rows$g), , drop = FALSE]
  memberships %*% t(centers[-nrow(centers), , drop = FALSE]) # the last row is the noise
}
writeLines(format(c(seconds, t(answer)), digits = 15), args[3])
