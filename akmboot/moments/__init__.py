"""Moments of the effects. A *variable* gives each row a value, and is linear in the coefficients.

A *relation* is some variables on the rows where all of them exist. A *moment* is the covariance of two of them, which
is a quadratic form β′Aβ, or a combination of other moments. `variables`, `kinds` and `registry` declare these. The
config reads them before the threads are set, so they load no numerical library. The others compute.
"""
