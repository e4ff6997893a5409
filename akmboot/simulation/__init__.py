"""Panels with known effects, and Monte Carlo studies on them."""
