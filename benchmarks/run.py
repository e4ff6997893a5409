"""The benchmark. Run it on an idle Linux or macOS machine, and compare figures within one run only."""

import argparse
import functools

from measure import CONTROLS, MAIN, WORK, akmboot, cached_panel, peer, timed

TASKS = ("-m", "benchmarks.tasks")
MARKET = {"market": ["zone", "occupation"]}
THREE = {**MARKET, "age": ["age"], "gender": ["female"]}
HARD_GRAPHS = ("ring", "chain", "giant", "agencies", "uneven", "lattice")


def panel(shape, rows):
    path = WORK / f"{shape}-{rows}.parquet"
    return path if path.exists() else cached_panel(path.stem, options.make_panel, shape, rows)


def task_result(*arguments):
    timed(*TASKS, *arguments, out := WORK / "task.txt")
    return float(out.read_text())


@functools.cache
def default_run():
    run = akmboot(panel("regional", "5e6"))
    print(f"regional 5e6, default: {run}; stages: {stages(run)}")
    return run


def stages(run):
    return ", ".join(f"{name} {stage['seconds']:.2f} s" for name, stage in run.info["stages"].items())


def against_default(name, source=None, **sections):
    base, run = default_run(), akmboot(source or panel("regional", "5e6"), **sections)
    ratios = f"{run.seconds / base.seconds:.2f} times the time, {run.gigabytes / base.gigabytes:.2f} times the memory"
    print(f"{name}: {run}; {ratios}")


def suite_peer():
    peer(panel("regional", "5e4"))  # Compiles its kernels.
    for shape in ("uniform", "regional"):
        ours, theirs = akmboot(panel(shape, "5e6"), sample={"selection": "worker"}), peer(panel(shape, "5e6"))
        gap = max(abs(ours.moments[name]["corrected"] - theirs.moments[name]["corrected"]) for name in MAIN)
        print(
            f"{shape} 5e6: akmboot {ours}; hdfe-stream {theirs}; {theirs.seconds / ours.seconds:.1f} times as fast, "
            f"{ours.gigabytes / theirs.gigabytes:.2f} of the memory; corrected moments differ by up to {gap:.1e}"
        )


def suite_errors():
    for cluster in (["worker", "occupation"], ["firm", "year"]):
        against_default(f"cluster {' x '.join(cluster)}", errors={"cluster": cluster})
    for term in (["zone", "occupation"], ["occupation", "year", "age"]):
        against_default(f"categorical {' x '.join(term)}", controls={**CONTROLS, "categorical": ["year", term]})


def suite_groups():
    against_default("three groupings", groups=THREE)
    against_default("four groupings", groups={**THREE, "market_year": ["zone", "occupation", "year"]})


def suite_input():
    scrambled = cached_panel("scrambled", *TASKS, "scramble", panel("regional", "5e6"))
    against_default("shuffled rows and text identifiers", scrambled)


def suite_threads():
    runs = [akmboot(panel("regional", "5e6"), compute={"threads": threads}) for threads in (1, 2)]
    for stage in ("covariance", "correction"):
        one, two = (run.info["stages"][stage]["seconds"] for run in runs)
        print(f"{stage}: {one:.2f} s on 1 thread, {two:.2f} s on 2; {one / two:.2f} times as fast")


def traffic(run):
    """Bytes that the bootstrap's solves must move: 8 for each end of an edge, and 13 passes over the nodes' 64."""
    diagnostics = run.info["diagnostics"]
    solver = diagnostics["solver"]
    iterations = 2 * diagnostics["draws"] // 16 * solver["draws_iterations"]
    return iterations * (2 * 8 * solver["core_edges"] + 13 * 64 * solver["core_nodes"])


def suite_scale():
    small, large = (
        akmboot(panel("regional", rows), repeats=repeats, groups=MARKET)
        for rows, repeats in (("5.6e6", 3), ("5.6e7", 1))
    )
    print(f"regional 5.6e6: {small}; 5.6e7: {large}; {large.seconds / small.seconds:.1f} times the time")
    print(f"5.6e7 stages: {stages(large)}")
    bandwidth, speed = (
        task_result("bandwidth", large.info["threads"]),
        traffic(large) / large.info["stages"]["correction"]["seconds"],
    )
    print(
        f"5.6e7: over the correction stage, the solves alone move {speed / 1e9:.0f} GB/s; the machine streams {bandwidth / 1e9:.0f} GB/s"
    )


def suite_graphs():
    """Each graph beside the movers of a regional panel with about as many matches."""

    def cost(source, **sections):
        run = akmboot(source, controls={}, **sections)
        return run, run.seconds / task_result("count_matches", source)

    for shape in HARD_GRAPHS:
        movers, rows = (40_000, "4.5e5") if shape == "ring" else (440_000, "5e6")
        source = cached_panel(shape, *TASKS, "graph", shape, movers)
        data = {"weight": "weight"} if shape == "uneven" else {}
        _, regional = cost(cached_panel(f"movers-{rows}", *TASKS, "movers", panel("regional", rows)))
        run, each = cost(source, data=data)
        precise = akmboot(source, repeats=1, program=(*TASKS, "precise"), controls={}, data=data)
        error = max(abs(run.moments[name]["bias"] / precise.moments[name]["bias"] - 1) for name in MAIN)
        print(
            f"{shape}: {run}; {each / regional:.2f} times regional's cost for each match; "
            f"solver error {error:.4%} of the bias; {run.info['diagnostics']['solver']}"
        )


def suite_accuracy():
    for shape in ("uniform", "regional"):
        fast, precise = (
            akmboot(panel(shape, "5e6"), repeats=1, program=program)
            for program in (("-m", "akmboot"), (*TASKS, "precise"))
        )
        error = max(abs(fast.moments[name]["bias"] / precise.moments[name]["bias"] - 1) for name in MAIN)
        print(f"{shape} 5e6: solver error {error:.4%} of the bias")


SUITES = {name.removeprefix("suite_"): suite for name, suite in globals().items() if name.startswith("suite_")}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"among {', '.join(SUITES)}; all by default")
    parser.add_argument("--make-panel", required=True, help="the script that writes the uniform and regional panels")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    WORK.mkdir(exist_ok=True)
    for name in options.suites or SUITES:
        print(f"\n== {name}", flush=True)
        SUITES[name]()
