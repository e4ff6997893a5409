"""The expressions of `derive`, `where` and `drop_workers_where`: polars SQL, with the habits of Stata and R.

An expression is parsed into a tree, and computed from its leaves up. Each operation has one meaning, which the
expression's form and its operands' types settle. The values never choose a meaning. They can only stop the run: at a
cell that is no number, say, or at one for which Stata and R give different results. The computing is left to polars.

A number is held as an integer where that keeps digits which a float would lose. No operation tells 12 from 12.0.
"""
