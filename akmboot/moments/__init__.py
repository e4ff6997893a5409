"""Computes the moments that `spec` declares: their plug-in values, and their quadratic forms β′Aβ for the draws."""
