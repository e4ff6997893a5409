"""A reader for each kind of file. `panel/files.py` holds the table of their names."""
