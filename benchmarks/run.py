"""The benchmark. Run it on an idle Linux or macOS machine, and compare figures within one run only."""

import argparse
import compileall
import json
import shutil
from functools import partial
from statistics import stdev

from measure import CONTROLS, HERE, MAIN, WORK, akmboot, cached_panel, dask_cluster, in_turn, peer, release, timed

TASKS = ("-m", "benchmarks.tasks")
MARKET = {"market": ["zone", "occupation"]}
THREE = {**MARKET, "age": ["age"], "gender": ["female"]}
CARD_HEINING_KLINE = {
    "categorical": [["education", "year"]],
    "polynomial": [{"column": "age", "degree": 3, "flat_at": 40, "by": ["education"]}],
}
VARYING = {
    "models": {"varying": {"firm": ["firm", "year"]}},
    "controls": {"polynomial": CONTROLS["polynomial"]},
    "variables": {"before": {"effect": "firm", "at": {"year": "year - 1"}}},
    "relations": {"r": {"of": ["firm", "before"]}},
}
EXACT = {"method": "exact"}
SAVED = WORK / "checkpoints"
HARD_GRAPHS = ("chain", "giant", "agencies", "uneven", "lattice")


def panel(shape, rows):
    return cached_panel(f"{shape}-{rows}-by-year", "-m", "benchmarks.panels", shape, rows)


def task_result(*arguments):
    timed(*TASKS, *arguments, out := WORK / "task.txt")
    return float(out.read_text())


def job(source=None, **sections):
    return partial(akmboot, source or panel("regional", "5e6"), **sections)


def stages(run):
    return ", ".join(f"{name} {stage['seconds']:.2f} s" for name, stage in run.info["stages"].items())


def against_default(jobs):
    base, *runs = in_turn(job(), *jobs.values())
    print(f"regional 5e6, default: {base}; {stages(base)}")
    for name, run in zip(jobs, runs, strict=True):
        time, memory = run.seconds / base.seconds, run.gigabytes / base.gigabytes
        print(f"{name}: {run}; {time:.2f} times the time, {memory:.2f} times the memory")
    return base, *runs


def solver_error(run, own_job):
    """Against float64 at 1e-10 with the same draws."""
    precise = own_job(program=(*TASKS, "precise"))
    error = max(abs(run.moments[name]["bias"] / precise.moments[name]["bias"] - 1) for name in MAIN)
    return f"solver error {error:.4%} of the bias"


def traffic(run):
    """Bytes that the bootstrap's solves must move: 8 for each end of an edge, and 13 passes over the nodes' 64."""
    diagnostics = run.info["diagnostics"]
    solver = diagnostics["solver"]
    iterations = 2 * diagnostics["draws"] // 16 * solver["draws_iterations"]
    return iterations * (2 * 8 * solver["core_edges"] + 13 * 64 * solver["core_nodes"])


def spread(runs):
    """The standard deviation of var_firm over the runs' seeds."""
    values = [run.moments["var_firm"]["corrected"] for run in runs]
    return f"{stdev(values):.1e} over {len(runs)} seeds" if len(runs) > 1 else "not measured"


def suite_peer():
    peer(panel("regional", "5e4"))  # Compiles its kernels.
    for shape, rows, seeds in (
        ("regional", "1e6", 6),
        *((shape, "5e6", 1) for shape in ("uniform", "regional", "long")),
    ):
        own_job = job(panel(shape, rows), sample={"selection": "worker"})
        own = [own_job(correction={"seed": seed}) for seed in range(9)]
        other = [peer(panel(shape, rows), seed) for seed in range(seeds)]
        ours, theirs = (sorted(runs, key=lambda run: run.seconds)[len(runs) // 2] for runs in (own, other))
        gap = max(abs(ours.moments[name]["corrected"] - theirs.moments[name]["corrected"]) for name in MAIN[1:])
        print(
            f"{shape} {rows}: akmboot {ours}, spread {spread(own)}; hdfe-stream {theirs}, spread {spread(other)}; "
            f"{theirs.seconds / ours.seconds:.1f} times as fast, "
            f"{ours.gigabytes / theirs.gigabytes:.2f} of the memory; "
            f"var_firm and the covariance differ by up to {gap:.1e}; "
            f"{solver_error(own[0], own_job)}"
        )


def suite_release():
    """Each with its default draws, beside the last release."""
    origins = cached_panel("origins", *TASKS, "origins", panel("regional", "5e6"))
    jobs = {
        "regional 1e6": job(panel("regional", "1e6")),
        **{f"{shape} 5e6": job(panel(shape, "5e6")) for shape in ("regional", "uniform", "long")},
        "inference for 6,000 groups": job(inference=True, groups=MARKET),
        "clusters of firm x year": job(errors={"cluster": ["firm", "year"]}),
        "origin effects": job(origins, data={"effects": {"origin": "hired_from"}}),
        "firm x year effects": job(**VARYING),
        "regional 5.6e7 with 6,000 groups": job(panel("regional", "5.6e7"), groups=MARKET),
    }
    for name, own_job in jobs.items():
        now, then = in_turn(own_job, partial(own_job, tree=release()))
        speed, memory = then.seconds / now.seconds, now.gigabytes / then.gigabytes
        print(f"{name}: {speed:.2f} times as fast, {memory:.2f} of the memory")
        print(f"  now {now}; {now.info['diagnostics']['draws']} draws; {stages(now)}\n  release {then}; {stages(then)}")


def suite_exact():
    source = panel("dense", "1.1e5")
    print(f"exact on {task_result('count_matches', source):,.0f} matches: {akmboot(source, correction=EXACT)}")


def suite_errors():
    clusters = (["worker", "occupation"], ["firm", "year"])
    by_market, by_age = ["zone", "occupation"], ["occupation", "year", "age"]
    against_default(
        {f"cluster {' x '.join(cluster)}": job(errors={"cluster": cluster}) for cluster in clusters}
        | {
            f"categorical {' x '.join(term)}, {treatment}": job(
                controls={**CONTROLS, "categorical": ["year", term], "treatment": treatment}
            )
            for term, treatment in ((by_market, "residualize"), (by_market, "as_needed"), (by_age, "residualize"))
        }
    )


def suite_controls():
    by_gender = {"categorical": [["female", "year"]], "polynomial": [{**CONTROLS["polynomial"][0], "by": ["female"]}]}
    by_zone = {**CONTROLS, "categorical": [["zone", "year"]]}
    controls = {"gender x year": by_gender, "zone x year": by_zone, "education x year and age": CARD_HEINING_KLINE}
    against_default({name: job(controls={**own, "treatment": "residualize"}) for name, own in controls.items()})


def suite_groups():
    four = {**THREE, "market_year": ["zone", "occupation", "year"]}
    against_default({"three groupings": job(groups=THREE), "four groupings": job(groups=four)})


def suite_relations():
    """Any mean of worker effects makes the draws include the stayers."""
    variables = {
        "premium": {"effect": "firm", "mean_by": ["occupation"]},
        "staff": {"effect": "worker", "mean_by": ["firm"]},
        "team": {"effect": "worker", "mean_by": ["firm", "year"]},
        "last": {"effect": "firm", "at": {"firm": "lag(firm) over (partition by worker order by year)"}},
        "age": {"column": "age"},
    }

    def relation(*of, **keys):
        relations = {"r": {"of": of, "regress": of[0], "by": ["market"], **keys}}
        return job(groups=MARKET, variables={name: variables[name] for name in of[2:]}, relations=relations)

    against_default(
        {
            "means by occupation and by firm": relation("worker", "firm", "premium", "staff"),
            "a mean by occupation and a column": relation("worker", "firm", "premium", "age"),
            "the last firm, by lag, and a mean by firm and year": relation("firm", "worker", "last", "team"),
            "means by occupation and by firm, per firm": relation("worker", "firm", "premium", "staff", per=["firm"]),
        }
    )


def suite_models():
    source = cached_panel("two-outcomes", *TASKS, "second_outcome", panel("regional", "5e6"))
    outcomes, genders = (
        {"wage": {}, "other": {"outcome": "z"}},
        {"men": {"where": "!female"}, "other": {"where": "female"}},
    )
    variables = {f"{name}2": {"effect": name, "model": "other"} for name in ("worker", "firm")}

    def linked(models, *of):
        own = {name: variables[name] for name in of if name in variables}
        return job(source, models=models, variables=own, relations={"r": {"of": of}})

    _, *runs = against_default(
        {
            "two outcomes, with the relation of their firm effects": linked(outcomes, "firm", "firm2"),
            "two outcomes, with that of all four effects": linked(outcomes, "worker", "firm", "worker2", "firm2"),
            "two genders, with their relation": linked(genders, "firm", "firm2"),
            "firm x year effects, with their autocovariance": job(**VARYING),
        }
    )
    print(*map(stages, runs), sep="\n")


def suite_means():
    """Means and random effects; then second stages, of which the first is the standard errors alone."""
    jobs = {"6,000 groups": job(groups=MARKET), "with their means": job(groups=MARKET, moments=["means"])}
    jobs["cre"] = job(data={"period": "year"}, comparisons=["grouped", "cre"])
    _, groups, means, cre = against_default(jobs)
    print(f"the means take {means.seconds / groups.seconds:.2f} times the groups alone; {stages(means)}\n{stages(cre)}")
    jobs = {"inference for 6,000 groups": job(groups=MARKET, inference=True)}
    jobs["with their means"] = job(groups=MARKET, moments=["means"], inference=True)
    jobs["a projection on 300 zones"] = job(inference={"projections": {"p": {"categorical": "zone"}}})
    print(*map(stages, against_default(jobs)[1:]), sep="\n")


def suite_report():
    everything = job(
        data={"period": "year"},
        groups=MARKET,
        moments=["coworker", "between_firm", "controls", "outcome_shares"],
        gradients={"sorting": {"grouping": "market"}},
        report=True,
    )
    _, groups, run = against_default(
        {"6,000 groups": job(groups=MARKET), "with all moments and the report": everything}
    )
    print(f"that is {run.seconds / groups.seconds:.2f} times the run with the groups alone; {stages(run)}")


def suite_checks():
    period, effects = {"period": "year"}, {"effects": str(WORK / "effects")}
    jobs = {
        "the event study, the residuals and the fit": job(data=period, checks=["event_study", "residuals", "fit"]),
        "thinning": job(checks=["thinning"]),
        "the effects": job(output=effects),
        "the effects, also for Stata": job(output={**effects, "stata": True}),
    }
    print(*map(stages, against_default(jobs)[1:]), sep="\n")
    shutil.rmtree(WORK / "effects")


def suite_effects():
    source, occupation, origin = (
        cached_panel("origins", *TASKS, "origins", panel("regional", "5e6")),
        {"job": "occupation"},
        {"origin": "hired_from"},
    )
    effects = {"occupation": occupation, "origin": origin, "both": origin | occupation}
    jobs = {name: job(source, data={"effects": own}) for name, own in effects.items()}
    for own_job, run in zip(jobs.values(), against_default(jobs)[1:], strict=True):
        iterations = run.info["diagnostics"]["solver"]["draws_iterations"]
        print(f"{stages(run)}; {iterations} iterations; {solver_error(run, own_job)}")


def suite_input():
    scrambled = cached_panel("scrambled", *TASKS, "scramble", panel("regional", "5e6"))
    text = cached_panel("text", *TASKS, "as_text", panel("regional", "5e6"), ending="csv")
    stata = cached_panel("stata", *TASKS, "as_stata", panel("regional", "5e6"), ending="dta")
    stata_text = cached_panel("stata-text", *TASKS, "as_stata", scrambled, ending="dta")
    base, *_, run = against_default(
        {
            "shuffled rows and text identifiers": job(scrambled),
            "Stata": job(stata),
            "Stata, with shuffled rows and text identifiers": job(stata_text),
            "a condition and a derived outcome": job(
                data={"derive": {"y": "ln(exp(y))"}, "where": "age >= 21 & year > 0"}
            ),
            "CSV": job(text),
        }
    )
    extra = run.info["stages"]["read"]["seconds"] - base.info["stages"]["read"]["seconds"]
    bare = task_result("polars_reads", text)
    print(f"the CSV takes {extra:.2f} s longer to read; polars alone parses it in {bare:.2f} s")


def suite_register():
    """A join of a million firms, of which the panel has a tenth; and a tenth of the wages top-coded."""
    accounts = cached_panel("accounts", *TASKS, "accounts", 1_000_000)
    censored = cached_panel("censored", *TASKS, "censored", panel("regional", "5e6"))
    join, top_coded = [{"path": str(accounts), "by": {"firm": "firm_id"}}], {"where": "is_censored"}
    jobs = {
        "a join of a million firms": job(data={"join": join, "where": "sales > 0"}),
        "top-coded wages": job(censored, data={"top_coded": top_coded}),
        "those by Tobit": job(censored, data={"top_coded": top_coded | {"method": "tobit"}, "period": "year"}),
    }
    print(*map(stages, against_default(jobs)[1:]), sep="\n")


def suite_scale():
    own_job = job(panel("regional", "5.6e7"), groups=MARKET)
    small, large = in_turn(job(panel("regional", "5.6e6"), groups=MARKET), own_job)
    print(f"regional 5.6e6, with 6,000 groups: {small}\nregional 5.6e7: {large}; {stages(large)}")
    print(f"  on scratch {(spilled := on_scratch(own_job))}; {stages(spilled)}")
    alone = own_job(compute={"threads": 1})
    gain, threads = alone.seconds / large.seconds, large.info["threads"]
    print(f"  {large.seconds / small.seconds:.1f} times the time of a tenth of the rows")
    print(f"  on one thread {alone}; {stages(alone)}\n  {threads} threads are {gain:.2f} times as fast")
    if threads > 1:
        job(panel("regional", "5.6e6"), groups=MARKET, compute={"threads": 1})()  # Writes the config.
        print(f"  as many separate runs, of a tenth, do {task_result('side_by_side', threads):.2f} times the work")
        print(f"  at most {(threads - large.cores_busy) / (threads - 1):.0%} of the run's time is on one thread")
    speed = traffic(large) / large.info["stages"]["correction"]["seconds"]
    print(f"over its correction stage, the solves alone move {speed / 1e9:.1f} GB/s")
    print(f"the machine streams {task_result('bandwidth', large.info['threads']) / 1e9:.1f} GB/s")


def on_scratch(own_job):
    """With every shard in the scratch folder."""
    return own_job(program=(*TASKS, "no_room"), compute={"scratch": str(WORK / "scratch")})


def suite_rows():
    once, four = panel("regional", "5e6"), cached_panel("quarterly", *TASKS, "quarterly", panel("regional", "5e6"))
    for name, way in {"in memory": lambda own: own(), "on scratch": on_scratch}.items():
        few, many = (way(job(source)) for source in (once, four))
        print(f"{name}: {few}; four times the rows {many}; {many.gigabytes / few.gigabytes:.2f} times the memory")


def saving(own_job):
    """From an empty folder."""
    shutil.rmtree(SAVED, ignore_errors=True)
    return own_job(compute={"checkpoint": str(SAVED)})


def saved_gigabytes():
    return sum(file.stat().st_size for file in SAVED.rglob("*.checkpoint")) / 1e9


def on_dask(own_job):
    """On workers that have not yet loaded akmboot."""
    with dask_cluster(2) as (address, peaks):
        run = own_job(compute={"scheduler": address})
    print(f"  run {run}; scheduler {peaks[0]:.2f} GB; each worker up to {max(peaks[1:]):.2f} GB")
    return run


def suite_batch():
    runs = against_default(
        {
            "with checkpoints": partial(saving, job()),
            "again from them": job(compute={"checkpoint": str(SAVED)}),
            "on two Dask workers": partial(on_dask, job()),
        }
    )
    print(f"the checkpoints take {saved_gigabytes():.2f} GB; saving: {stages(runs[1])}; on Dask: {stages(runs[3])}")
    print(f"the moments are {'the same' if all(run.moments == runs[0].moments for run in runs) else 'DIFFERENT'}")


def suite_inference():
    jobs = {
        "standard errors": job(inference=True),
        "with intervals for 6,000 groups": job(inference=True, groups=MARKET),
    }
    for run in against_default(jobs)[1:]:
        print(f"{stages(run)}; {run.info['diagnostics']['inference']}")
    large = panel("regional", "1.3e7")
    for rule in ("worker", "two_workers"):
        run = akmboot(large, sample={"selection": rule}, errors={"estimator": "hc0"}, correction={"draws": 16})
        before, after = (WORK / "results" / "sample.csv").read_text().split()[-2:]
        print(f"regional 1.3e7, {rule}: {stages(run)}; {before}; {after}")


def suite_simulate():
    config, market = WORK / "simulate.yaml", {"workers": 11_200_000, "firms": 930_000, "zones": 300}
    errors = {"heteroscedasticity": 0.5, "persistence": 0.7, "cluster": ["firm_id", "year"], "cluster_sd": 0.05}
    config.write_text(json.dumps({"simulation": {"market": market, "errors": errors}}))
    seconds, peak = timed("-m", "akmboot", "simulate", config)
    print(f"{seconds:.1f} s, {peak:.2f} GB; {(WORK / 'last.log').read_text().splitlines()[-1]}")
    (WORK / "simulated.parquet").unlink()


def suite_huge():
    """Needs 16 GB of memory and 45 GB of disk."""
    runs = []
    for millions in (50, 500):
        market = {"workers": millions * 50_000, "firms": millions * 2000, "movers_per_firm": 12, "zones": 300}
        market |= {"years": 20, "min_years": 20, "firm_size_spread": 1.2}
        if not (source := WORK / f"simulated-{millions}e6.parquet").exists():
            output = {"panel": source.name, "columns": ["worker_id", "firm_id", "year", "age", "log_wage"]}
            (config := WORK / "simulate.yaml").write_text(
                json.dumps({"simulation": {"market": market}, "output": output})
            )
            timed("-m", "akmboot", "simulate", config)
        data = {"worker": "worker_id", "firm": "firm_id", "outcome": "log_wage"}
        runs.append(akmboot(source, data=data, compute={"scratch": str(WORK / "scratch"), "memory_gb": 16}))
        if millions == 50:
            runs.append(on_scratch(job(source, data=data)))
    for name, run in zip(("50 million rows", "the same, all on scratch", "500 million rows"), runs, strict=True):
        print(f"{name}: {run}; {run.info['scratch_mb'] / 1e3:.1f} GB to scratch; {stages(run)}")
    print(f"{runs[2].seconds / runs[0].seconds:.1f} and {runs[2].seconds / runs[1].seconds:.1f} times the time")
    print(f"var_firm is {runs[2].moments['var_firm']['corrected']:.5f}, and the simulation draws it with 0.0225")


def suite_graphs():
    """Each graph beside the movers of a regional panel with about as many matches."""
    for shapes, movers, rows in ((["ring"], 40_000, "4.5e5"), (HARD_GRAPHS, 440_000, "5e6")):
        sources = {"regional": cached_panel(f"movers-{rows}", *TASKS, "movers", panel("regional", rows))}
        sources |= {shape: cached_panel(shape, *TASKS, "graph", shape, movers) for shape in shapes}
        jobs = [
            job(source, controls={}, data={"weight": "weight" if shape == "uneven" else None})
            for shape, source in sources.items()
        ]
        runs, matches = in_turn(*jobs), [task_result("count_matches", source) for source in sources.values()]
        for shape, own_job, run, count in zip(sources, jobs, runs, matches, strict=True):
            cost, solver = run.seconds / count / (runs[0].seconds / matches[0]), run.info["diagnostics"]["solver"]
            error = "" if shape == "regional" else f"; {solver_error(run, own_job)}"
            print(
                f"{shape}: {count:,.0f} matches, {run}; cost {cost:.2f}; "
                f"{solver['preconditioner']}, {solver['draws_iterations']} iterations{error}"
            )


SUITES = {name.removeprefix("suite_"): suite for name, suite in globals().items() if name.startswith("suite_")}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"among {', '.join(SUITES)}; all by default")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    WORK.mkdir(exist_ok=True)
    for tree in (HERE.parent, release()):  # As pip does when it installs.
        compileall.compile_dir(tree / "akmboot", quiet=1)
    for name in options.suites or SUITES:
        print(f"\n== {name}", flush=True)
        SUITES[name]()
