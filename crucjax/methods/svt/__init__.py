"""A low-rank matrix of coefficients, by singular value thresholding."""
