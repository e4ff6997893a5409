"""The correction for any linear regression and any quadratic forms (Azkarate-Askasua and Zerecero 2022).

Only the solver is its own. The estimators of V̂, the leave-out residuals, the columns and the sums are the main path's.
"""
