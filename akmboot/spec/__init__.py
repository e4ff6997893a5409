"""From YAML to a `Plan`: the config's keys, the declared estimators and moments, and what may be combined.

It is read before the threads are set, so nothing here loads a numerical library.
"""
