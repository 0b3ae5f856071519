"""One estimator a file, each a pure function from `Stats` to a fit."""
