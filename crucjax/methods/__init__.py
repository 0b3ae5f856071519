"""The estimators, each a pure function from `Stats` to a fit. A family has a folder."""
