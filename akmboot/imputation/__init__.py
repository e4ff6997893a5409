"""Draws of the wages that are known only to lie above a ceiling."""
