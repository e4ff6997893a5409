"""Runs targets of the replication, or copies their finished tables and figures into the manual."""

import argparse
import logging
import os
import re
import shutil

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Before NumPy loads: targets run side by side.

import andrews
import az
import checks
import combined
import defaults
import gradients
import intervals
import kss
import second_stages
import top_coding
from studies import HERE, Page

TARGETS = {
    name.replace("_", "-"): value
    for module in (az, andrews, kss, intervals, combined, gradients, defaults, top_coding, second_stages, checks)
    for name, value in vars(module).items()
    if re.match(r"(az20\d\d|andrews|kss|inference|defaults|checks)_", name)
}


def run(name, options):
    logging.getLogger("akmboot").setLevel(logging.ERROR)  # Each replication would repeat the same warnings.
    page = Page(options.results / name, options.quick, options.threads)
    TARGETS[name](page)
    print(f"\n{name}\n", text := "\n".join(page.lines), sep="\n")
    page.folder.mkdir(parents=True, exist_ok=True)
    (page.folder / "table.md").write_text(text, encoding="utf-8")


def update_manual(name, options):
    page = {"inference": "coverage.md", "defaults": "coverage.md", "checks": "reading-checks.md"}.get(
        name.partition("-")[0], "replication.md"
    )
    manual = HERE.parent / "docs" / "explanation" / page
    folder = options.results / name
    table, marks = (folder / "table.md").read_text(encoding="utf-8"), (f"<!-- {name} -->\n", "<!-- end -->")
    before, rest = manual.read_text(encoding="utf-8").split(marks[0])
    manual.write_text(before + marks[0] + table + rest[rest.index(marks[1]) :], encoding="utf-8")
    if (folder / "figure.png").exists():
        shutil.copy(folder / "figure.png", HERE.parent / "docs" / "figures" / f"{name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"among {', '.join(TARGETS)}; all by default")
    parser.add_argument("--results", type=type(HERE), default=HERE / "results")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--quick", action="store_true", help="tiny panels and three replications")
    parser.add_argument("--manual", action="store_true", help="copy the results into the manual")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(TARGETS):
        parser.error(f"no such target: {', '.join(unknown)}")
    for name in options.targets or TARGETS:
        (update_manual if options.manual else run)(name, options)
