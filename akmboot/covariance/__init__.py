"""Estimates of the errors' covariance V̂, handed on as signed rank-one terms."""
