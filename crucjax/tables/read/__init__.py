"""Files and frames as named columns of cells. Each format has a file, and `open` picks it."""
