"""The vocabulary: rows summed into `Stats`, and the `Fit` that every method returns."""
