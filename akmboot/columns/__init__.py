"""Typed columns in parts, and what reading, formulas and the panel all need to know of their values."""
