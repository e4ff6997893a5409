"""Least squares on arrays: solves with S = X′X, and its rank. Nothing here knows a config or a column's name.

Workers are eliminated exactly: Z is the other regressors less each worker's weighted mean, and the *system* is Z′Z.
Without controls that is a Laplacian on the firms (AZ appendix E). A system is built once, and then solves blocks
of columns for the fit, the leverages and the bootstrap alike.
"""
