"""hdfe-stream on a benchmark panel: peer.py PANEL.parquet RESULT.json"""

import json
import sys
import tempfile
from pathlib import Path

import polars as pl
from hdfe_stream import leave_out_kss

NAMES = {"var_worker": "var(alpha)", "var_firm": "var(psi)", "cov_worker_firm": "cov(psi, alpha)"}

if __name__ == "__main__":
    frame = pl.scan_parquet(sys.argv[1]).with_columns(age2=(pl.col("age").cast(pl.Float64) - 40) ** 2)
    with tempfile.TemporaryDirectory() as scratch:
        result = leave_out_kss("y ~ age2 + C(year) | worker + firm", frame, scratch, n_draws=300, centering="weighted")
    Path(sys.argv[2]).write_text(json.dumps({ours: result.leave_out[theirs] for ours, theirs in NAMES.items()}))
