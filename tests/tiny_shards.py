"""The command line with shards of a few rows, none of which stays in memory: python -m tests.tiny_shards run ..."""

import tempfile
from pathlib import Path

from akmboot import pipeline
from akmboot.cli import main
from akmboot.columns import frame
from akmboot.runtime.parts import Store
from akmboot.runtime.scratch import Scratch
from akmboot.sample import shards


def shrink(patch, rows=64, most=8):
    """`patch` sets an attribute."""
    patch(frame, "PART_ROWS", rows)
    patch(shards, "_MOST_SHARDS", most)
    patch(pipeline, "open_store", lambda *_: Store(Scratch(Path(tempfile.gettempdir())), 0))


if __name__ == "__main__":
    shrink(setattr, 1000, 32)
    main(prog_name="akmboot")
