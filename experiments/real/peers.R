# Usage: Rscript peers.R lme4|splines|flexmix ROWS.csv PREDICTIONS.txt
# ROWS.csv has the columns train, g, y, x1, x2, ...; a prediction is written for each test row.
args <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(args[2])
rows$g <- factor(rows$g)
train <- rows[rows$train == 1, ]
test <- rows[rows$train == 0, ]
features <- grep("^x", names(rows), value = TRUE)
terms <- paste(c("1", features), collapse = " + ")

# A random slope for every feature, uncorrelated above eight, where the full model does not finish.
by_lme4 <- function(shared = terms) {
  bar <- if (length(features) > 8) "||" else "|"
  model <- as.formula(sprintf("y ~ %s + (%s %s g)", shared, terms, bar))
  control <- lme4::lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
  predict(lme4::lmer(model, train, control = control), test)
}

# A natural spline that all groups share, with 4 knots at quantiles of the distinct values.
spline_of <- function(name) {
  values <- unique(train[[name]])
  if (length(values) < 5) return(name)
  knots <- format(quantile(values, 0:3 / 3), digits = 15)
  sprintf(
    "splines::ns(%s, knots = c(%s, %s), Boundary.knots = c(%s, %s))",
    name, knots[2], knots[3], knots[1], knots[4]
  )
}

# K by BIC. Its predict() weighs clusters by the prior, so each group's posterior is applied here.
by_flexmix <- function() {
  library(flexmix)
  set.seed(0)
  model <- as.formula(sprintf("y ~ %s | g", terms))
  sizes <- seq_len(min(12, nlevels(train$g)))
  keep_all <- list(minprior = 0) # by default it drops any cluster with under 5% of the rows
  fits <- lapply(sizes, function(k) try(flexmix(model, train, k = k, control = keep_all), TRUE))
  fits <- Filter(function(fit) is(fit, "flexmix"), fits)
  fit <- fits[[which.min(sapply(fits, BIC))]]
  centers <- as.matrix(parameters(fit))[seq_len(length(features) + 1), , drop = FALSE]
  centers[is.na(centers)] <- 0
  memberships <- posterior(fit)[match(test$g, train$g), , drop = FALSE]
  rowSums((cbind(1, as.matrix(test[features])) %*% centers) * memberships)
}

predictions <- switch(args[1],
  lme4 = by_lme4(),
  splines = by_lme4(paste(sapply(features, spline_of), collapse = " + ")),
  flexmix = by_flexmix()
)
writeLines(format(predictions, digits = 15), args[3])
