"""Whether the defaults give the right number, and intervals that cover, where the papers' own rules do not."""

import numpy as np
import polars as pl
from careers import ERRORS, Runs, careers, draw_errors, run, shocks, sticky
from intervals import HEADER, MOMENTS, _percent, _range_finding

INFERENCE = {"inference": {"draws": 96}}
FOR_BIAS, FOR_COVERAGE = 9000, 3000
"""Numbers of workers, who have about six rows each."""
AGE = {"column": "age", "degree": 3, "flat_at": 40}


def _panel(page, workers, *arguments, **keys):
    return careers(page.size(workers, 700), *arguments, **keys)


def _bias(mean, error):
    return f"{100 * mean:+z.2f} ± {100 * error:.2f}"


def _within(page, claim, biases, limit):
    worst = max(biases, key=lambda bias: abs(bias[0]))
    page.finding(claim, abs(worst[0]) <= limit, f"the largest bias is {_bias(*worst)}%")


def _covers(page, shares, claim="They cover 93 to 97%"):
    shares = np.ravel(shares)
    _range_finding(page, claim, shares[np.isfinite(shares)] if np.isfinite(shares).any() else [np.nan], 0.93, 0.97)


def defaults_stayers(page):
    panels = {
        "7 years": (_panel(page, FOR_BIAS), {}),
        "20 years": (_panel(page, FOR_BIAS // 2, 20), {}),
        "7 years, weights, 30% gaps": (_panel(page, FOR_BIAS, gaps=0.3), {"data": {"weight": "hours"}}),
    }
    count, rows, biases = page.size(100, 2), [], []
    for name in ERRORS:
        by_panel = [Runs.of(frame, count, sections, name) for frame, sections in panels.values()]
        biases += (own := [runs.bias("var_worker") for runs in by_panel])
        truth = by_panel[0].truth.decomposition["plugin"][1]
        apart = np.mean([result.stayers["independent"][1] for result in by_panel[0].noisy]) / truth - 1
        rows.append([name, *(_bias(*each) for each in own), f"{100 * apart:+z.1f}"])
    page.say(f"The bias of var(worker) in percent, from {count} replications each.")
    page.table(["Errors", *panels, "`independent`, 7 years"], rows)
    _within(page, "It is within 0.3%", biases, 0.003)


def defaults_stayers_intervals(page):
    frame, count, moments = _panel(page, FOR_COVERAGE), page.size(1000, 2), [*MOMENTS, "var_residual"]
    found = {name: list(map(Runs.of(frame, count, INFERENCE, name).coverage, moments)) for name in ("iid", "both")}
    page.say(f"{count:,} replications of {frame.height:,} rows.")
    page.table(["Errors", *HEADER, "var(residual)"], ([name, *_percent(own)] for name, own in found.items()))
    _covers(page, list(found.values()))


def defaults_two_periods(page):
    frame, count, rows, shares = _panel(page, FOR_BIAS, 2, gaps=0), page.size(400, 2), [], []
    for name in ("iid", "both"):
        runs = Runs.of(frame, count, INFERENCE, name)
        shares.append(runs.coverage("var_worker"))
        rows.append([name, _bias(*runs.bias("var_worker")), *_percent(shares[-1:])])
    page.say(f"{count} replications of {frame.height:,} rows.")
    page.table(["Errors", "Bias of the bound, in percent", "Its interval covers"], rows)
    _range_finding(page, "It covers at least 93%", shares, 0.93, 1)


def defaults_two_outcomes(page):
    """The two outcomes have unrelated worker effects, and errors with a correlation of 0.7."""
    frame = _panel(page, FOR_COVERAGE)
    frame = frame.with_columns(other=pl.col("psi") + 0.3 * shocks(np.random.default_rng(2), frame, ["worker"]))
    sections = INFERENCE | {
        "models": {"first": {}, "second": {"outcome": "second"}},
        "variables": {"other": {"effect": "worker", "model": "second"}},
        "relations": {"both": {"of": ["worker", "other"]}},
    }

    def result(seed, size, **more):
        first, own = (size * draw_errors(np.random.default_rng([seed, k]), frame, ERRORS["both"]) for k in (0, 1))
        rows = frame.with_columns(second=pl.col("other") + 0.7 * first + 0.51**0.5 * own)
        return run(rows, pl.col("true") + first, sections | more, seed)

    def lines(count, **more):
        runs = Runs(result(0, 0, inference=False), [result(seed, 1, **more) for seed in range(page.size(count, 2))])
        return runs.lines("corr_worker_other", lambda own: own.relations["both"])

    default, apart = lines(1000), lines(50, errors={"stayers": "independent"}, inference=False)
    error, of_error = (default["corrected"] - default["truth"]).mean(), default["corrected"].std() / len(default) ** 0.5
    covers = default.select(pl.col("truth").is_between("ci_low", "ci_high").mean()).item()
    page.say(
        f"{len(default):,} replications of {frame.height:,} rows. The true correlation is {default['truth'][0]:.4f}, "
        f"and under `independent` its mean estimate is {apart['corrected'].mean():.4f}."
    )
    page.finding(
        "The default is unbiased", abs(error) < 3 * of_error, f"its mean error is {error:z.4f} ± {of_error:.4f}"
    )
    page.finding("It covers 93 to 97%", 0.93 <= covers <= 0.97, f"{covers:.1%}")


def defaults_occupations(page):
    """A quarter of the moves change the occupation, so most movers lie wholly in one cluster."""

    def with_occupations(frame):
        changes = shocks(np.random.default_rng(2), frame, ["worker", "firm"]) > 0.675
        opens = (pl.col("firm") != pl.col("firm").shift().over("worker")).fill_null(False)
        frame = frame.with_columns(occupation=opens & pl.Series(changes))
        return frame.with_columns(pl.col("occupation").cum_sum().over("worker"))

    errors = {"cluster": ["worker", "occupation"]}
    frame = with_occupations(_panel(page, FOR_COVERAGE))
    default = Runs.of(frame, page.size(1000, 2), {"errors": errors, "inference": {"draws": 48}}, "both")
    apart = Runs.of(frame, page.size(100, 2), {"errors": errors | {"stayers": "independent"}}, "both")
    share = default.truth.info["diagnostics"]["errors"]["fallback_share"]["movers"]
    page.say(
        f"{len(default.noisy):,} replications of {frame.height:,} rows, in which {share:.0%} of the movers' rows fall "
        f"back. Under `independent` the bias of var(firm) is {_bias(*apart.bias('var_firm'))}%."
    )
    _within(page, "The default's var(firm) is within 1%", [default.bias("var_firm")], 0.01)
    page.finding("It covers 93 to 97%", 0.93 <= (covers := default.coverage("var_firm")) <= 0.97, f"{covers:.1%}")


def defaults_firm_years(page):
    """The true firm effects never change, and all wages grow by 2% a year."""
    frame = _panel(page, FOR_COVERAGE, 5).with_columns(pl.col("true") + 0.02 * pl.col("year"))
    sections = {
        "data": {"firm": ["firm", "year"]},
        "controls": {"categorical": ["year"]},
        "variables": {"before": {"effect": "firm", "at": {"year": "year - 1"}}},
        "relations": {"persistence": {"of": ["firm", "before"]}},
        "inference": True,
    }
    runs = Runs.of(frame, page.size(500, 2), sections, "both")
    persistence = "corr_firm_before", lambda result: result.relations["persistence"]
    biases, shares = [*map(runs.bias, MOMENTS), runs.bias(*persistence)], [*map(runs.coverage, MOMENTS)]
    shares.append(runs.coverage(*persistence))
    page.say(f"{len(runs.noisy)} replications of {frame.height:,} rows.")
    rows = ["Bias in percent", *(_bias(*each) for each in biases)], ["Coverage", *_percent(shares)]
    page.table(["", *HEADER, "Autocorrelation"], rows)
    _within(page, "The autocorrelation is within 0.001 of 1", biases[-1:], 0.001)
    _within(page, "The correlation is within 1%", biases[3:4], 0.01)
    _covers(page, shares)


def _with_controls(frame):
    """Returns the rows with an exact age that varies around the calendar's, and with teams of 57 rows."""
    random = np.random.default_rng(2)
    teams = random.integers(frame.height // 57, size=(frame["worker"].max() + 1, frame["year"].max() + 1))
    team = sticky(random, teams, 0.1)[frame["worker"].to_numpy(), frame["year"].to_numpy()]
    return frame.with_columns(exact_age=pl.col("age") + random.normal(0, 0.4, frame.height), team=team)


def defaults_controls(page):
    frame, rows, biases, shares = _with_controls(_panel(page, FOR_COVERAGE)), [], [], []
    designs = {
        "Year, and a cubic flat at 40": ({"categorical": ["year"], "polynomial": [AGE]}, 1000),
        "Year, and an exact age that varies by 0.4 years": ({"categorical": ["year"], "numeric": ["exact_age"]}, 500),
        f"{frame['team'].n_unique()} levels of 57 rows": ({"categorical": ["team"]}, 200),
    }
    for title, (controls, count) in designs.items():
        sections = {"controls": controls, "inference": {"draws": 48}}
        runs = Runs.of(frame, page.size(count, 2), sections, "both")
        named = Runs.of(
            frame, page.size(50, 2), sections | {"controls": controls | {"treatment": "residualize"}}, "both"
        )
        biases.append(runs.bias("var_worker"))
        shares.append(runs.coverage("var_worker"))
        drawn = np.mean([result.info["diagnostics"]["controls_drawn"] for result in runs.noisy])
        rows.append([title, len(runs.noisy), f"{drawn:.0%}", _bias(*biases[-1]), *_percent(shares[-1:])])
        rows[-1] += _bias(*named.bias("var_worker")), f"{named.coverage('var_worker'):.0%}"
    page.say(f"var(worker) on {frame.height:,} rows, with its bias in percent. `residualize` has 50 replications.")
    header = ["Controls", "Replications", "Drawn in", "Bias", "Coverage", "Bias of `residualize`", "Its coverage"]
    page.table(header, rows)
    _within(page, "It is within 1%", biases, 0.01)
    _covers(page, shares, "It covers 93 to 97%")


def defaults_unequal_groups(page):
    """One of four groups of workers has errors of three times the variance."""
    frame = _panel(page, FOR_COVERAGE).with_columns(kind=pl.col("worker") % 4)
    size = np.where(frame["kind"] == 0, 3**0.5, 1.0)
    sections = INFERENCE | {"groups": {"kind": "kind"}}
    runs = Runs.of(frame, page.size(1000, 2), sections, lambda random: size * draw_errors(random, frame, ERRORS["iid"]))
    found = {
        title: [
            runs.coverage(name, lambda result, kind=kind: result.groups["kind"].filter(kind=kind)) for name in MOMENTS
        ]
        for title, kind in {"Three times the variance": 0, "Another group": 1}.items()
    }
    page.say(f"{len(runs.noisy):,} replications of {frame.height:,} rows.")
    page.table(["", *HEADER], ([title, *_percent(own)] for title, own in found.items()))
    _covers(page, list(found.values()))


def defaults_placebos(page):
    """Each replication has new errors, and new columns of pure noise by firm and by worker."""
    frame, random, rejected = _panel(page, FOR_COVERAGE), np.random.default_rng(1), []
    names = {effect: [f"{effect}{place}" for place in range(5)] for effect in ("firm", "worker")}
    sections = {
        "variables": {name: {"column": name} for own in names.values() for name in own},
        "relations": {effect: {"of": [effect, *own], "regress": effect} for effect, own in names.items()},
        "inference": {
            "draws": 32,
            "projections": {effect: {"effect": effect, "numeric": own} for effect, own in names.items()},
        },
    }
    for seed in range(page.size(200, 2)):
        placebos = {name: shocks(random, frame, [effect]) for effect, own in names.items() for name in own}
        outcome = pl.col("true") + draw_errors(random, frame, ERRORS["both"])
        result, ratios = run(frame.with_columns(**placebos), outcome, sections, seed), []
        for effect in names:
            projected = result.projections.filter(projection=effect)
            slopes = result.relations[effect].filter(pl.col("moment").str.starts_with("slope_"))
            for table, value in ((projected, "coefficient"), (slopes, "corrected")):
                ratios.append([(table[value] / table[error]).abs().to_numpy() for error in ("total_se", "se")])
        rejected.append(np.array(ratios) > 1.96)
    rates = np.mean(rejected, axis=(0, 3))
    titles = [f"{kind} of {effect} effects" for effect in names for kind in ("A projection", "A relation's slope")]
    page.say(
        f"{5 * len(rejected):,} placebos each, at {frame['firm'].n_unique()} firms. The share that is rejected at 5%:"
    )
    page.table(
        ["", "By `total_se`", "By `se`"], ([title, *_percent(own)] for title, own in zip(titles, rates, strict=True))
    )
    _range_finding(page, "`total_se` rejects 3 to 7%", rates[:, 0], 0.03, 0.07)


def defaults_bottleneck(page):
    """Two zones, between which six workers move. Their true gap is about twice its standard error, which is worst."""
    zones = [_panel(page, FOR_COVERAGE // 2, seed=zone).with_columns(zone=zone) for zone in (0, 1)]
    frame = pl.concat([zones[0], zones[1].with_columns(pl.col("worker", "firm") + FOR_COVERAGE)])
    crosses = (pl.col("worker") < 6) & (pl.col("year") > 3)
    frame = frame.with_columns(firm=pl.when(crosses).then(FOR_COVERAGE + 7 * pl.col("worker") % 30).otherwise("firm"))
    frame = frame.with_columns(zone=pl.col("firm") // FOR_COVERAGE, psi=pl.col("psi").last().over("firm") / 3)
    frame = frame.with_columns(true=pl.col("theta") + pl.col("psi") + 0.09 * pl.col("zone"))
    differences = {"genders": {"grouping": "gender", "between": [1, 0]}}
    sections = {"groups": {"zone": "zone", "gender": "female"}, "inference": {"draws": 96, "differences": differences}}
    runs = Runs.of(frame, page.size(600, 2), sections, "iid", {"inference": {"draws": 16, "differences": differences}})
    tables = {
        "One zone": lambda result: result.groups["zone"].filter(zone=0),
        "Women, in both zones": lambda result: result.groups["gender"].filter(female=1),
        "Women less men": lambda result: result.differences,
    }
    rows, shares = [], []
    for title, table_of in tables.items():
        lines = pl.concat(runs.lines(moment, table_of) for moment in MOMENTS[1:3])
        covers = (pl.col("corrected") - pl.col("truth")).abs() < 1.96 * pl.col("se")
        is_printed = pl.col("ci_low").is_not_null()
        normal, printed, of_printed = lines.select(
            a=covers.mean(), b=is_printed.mean(), c=covers.filter(is_printed).mean()
        ).row(0)
        shares += [of_printed] * (printed > 0.1)
        rows.append([title, *_percent([normal, printed, of_printed if printed > 0.1 else np.nan])])
    share = np.mean([result.info["diagnostics"]["inference"]["eigenvalue_share"]["var_firm"] for result in runs.noisy])
    page.say(f"{len(runs.noisy)} replications of var(firm) and the covariance. The eigenvalue share is {share:.2f}.")
    page.table(["", "Estimate ± 1.96 se covers", "Printed", "Coverage of those"], rows)
    _range_finding(page, "The printed intervals cover at least 93%", shares, 0.93, 1)
