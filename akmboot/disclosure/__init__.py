"""What may leave an enclave: each published number, and each difference of published numbers, rests on rows that pass.

A table says which rows are behind each of its lines (`basis.py`). `units.py` counts their workers and firms,
`subtraction.py` protects what could be worked out from other lines, and `contrasts.py` finds the rows that identify
a coefficient. Nothing here knows any one table.
"""
