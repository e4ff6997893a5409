"""The tables of a run. Each kind is one file with a subclass of `Kind`, and one entry in `registry.py`.

A kind drafts its tables with the rows of data behind each line. `release.py` applies the disclosure rules to all drafts
at once. Whatever a reader sees is then laid out from the released tables alone.
"""
