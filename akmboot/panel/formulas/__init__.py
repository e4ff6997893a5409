"""The expressions of `derive`, `where` and `drop_workers_where`: polars SQL, with the habits of Stata and R.

An expression is parsed into a tree, and computed from its leaves up. Each operation therefore sees its operands' types
and values, and can take the meaning that its writer intends, or refuse. The computing itself is left to polars.
"""
