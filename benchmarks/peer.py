"""hdfe-stream on a benchmark panel: peer.py PANEL.parquet RESULT.json SEED"""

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
        formula, seed = "y ~ age2 + C(year) | worker + firm", int(sys.argv[3])
        result = leave_out_kss(formula, frame, scratch, n_draws=300, seed=seed, centering="weighted")
    Path(sys.argv[2]).write_text(json.dumps({ours: result.leave_out[theirs] for ours, theirs in NAMES.items()}))
