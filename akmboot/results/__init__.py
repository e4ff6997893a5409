"""The result tables, run.json, and writing them safely."""
