"""Runs of the command line that kill themselves at a chosen line of akmboot's source.

Each is a fork of this process, which has loaded the libraries and kernels, so that it takes no seconds to start.
Orders come pickled on standard input, and each is answered with a line that ends in the exit status.
"""

import json
import os
import pickle
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path

import akmboot.pipeline
from akmboot.cli import main
from akmboot.columns import frame as frames
from akmboot.runtime.checkpoints import Tally

PACKAGE = str(Path(akmboot.__file__).parent)
WRITERS = {"_write": "checkpoint", "save": "checkpoint", "_stage": "results", "_swap": "results"}


def in_scratch(patch):
    patch(frames, "PART_ROWS", 250)
    patch(akmboot.pipeline, "_STORED_SHARE", 0.0)


def loaded_kernels():
    modules = {name: module for name, module in sys.modules.items() if name.startswith("akmboot.")}
    return [
        (name, kernel, value.signatures)
        for name, module in modules.items()
        for kernel, value in vars(module).items()
        if hasattr(value, "stats") and value.stats.cache_path
    ]


def run_until(arguments, region, line, signal):
    """Counts the lines that are run in each region. A run that survives tells their numbers."""
    counts = Counter()

    def count(frame, event, _):
        own = WRITERS.get(frame.f_code.co_name, "elsewhere")
        counts[own] += event == "line"
        if (own, counts[own], event) == (region, line, "line"):
            os.kill(os.getpid(), signal)
        return count

    def is_counted(frame):
        return frame.f_code.co_filename.startswith(PACKAGE) and (counts or frame.f_code.co_name == "run_pipeline")

    sys.settrace(lambda frame, *_: count if is_counted(frame) else None)
    main(arguments, standalone_mode=False)
    sys.settrace(None)
    return counts


def serve():
    Tally.WORK_PER_SAVE = 0
    in_scratch(setattr)
    answers, sys.stdout = sys.stdout, sys.stderr
    for module, kernel, signatures in pickle.load(sys.stdin.buffer):
        for signature in signatures:
            getattr(import_module(module), kernel).compile(signature)
    while order := pickle.load(sys.stdin.buffer):
        if (child := os.fork()) == 0:
            status = 70
            try:
                print(json.dumps(run_until(*order)), end="", file=answers, flush=True)
                status = 0
            except SystemExit as stop:
                status = stop.code
            finally:
                os._exit(status)
        print("", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), file=answers, flush=True)


if __name__ == "__main__":
    serve()
