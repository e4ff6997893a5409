"""The fit: a design's blocks as columns of X, their coefficients, and the normalization of collinear ones."""
