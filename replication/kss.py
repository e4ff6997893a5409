"""Kline, Saggio and Sølvsten (2020), computational appendix. Their panels are from Veneto; ours are simulated."""

import polars as pl


def _projection(draws):
    correction = {"method": "exact"} if draws is None else {"draws": draws, "leverage_draws": draws}
    return {"comparison": "kss_projection", "errors": {"cluster": "observation"}, "correction": correction}


def _sweep(page, markets, specifications, against):
    """One panel of each size, with effects and errors of about the size of Veneto's."""
    points, rows = [], []
    settings = {
        "simulation__effects": {"worker_sd": 0.29, "firm_sd": 0.17, "correlation": 0.28},
        "simulation__errors__sd": 0.15,
    }
    page.study(
        "warm_up", "market", 1, specifications, simulation__market={"workers": 240, "firms": 20}
    )  # Loads the kernels.
    for number, market in enumerate(markets, 1):
        study = page.study(f"size_{number}", "market", 1, specifications, simulation__market=market, **settings)
        first = next(iter(specifications))
        effects = round(study.mean(first, "workers") + study.mean(first, "firms"))
        values = {
            name: (study.mean(first, column), None) for name, column in (("Truth", "truth"), ("Plug-in", "plugin"))
        }
        values |= {name: (study.mean(name, "corrected"), study.mean(name, "seconds")) for name in specifications}
        points += [(effects, name, *pair) for name, pair in values.items()]
        cells = [f"{value:.6f}" + (f" ({seconds:.1f} s)" if seconds else "") for value, seconds in values.values()]
        gap = max(abs(values[name][0] - values[against][0]) for name in specifications)
        rows.append([f"{effects:,}", *cells, f"{gap:.6f}"])
    page.table(["Effects", *values, f"Largest gap to {against.lower()}"], rows)

    def draw(canvas, table):
        canvas.set_size_inches(6.5, 2.4)
        times, estimates = canvas.subplots(1, 2)
        for ((name,), line), marker in zip(table.group_by("estimate", maintain_order=True), "xsov^", strict=False):
            (curve,) = estimates.plot(line["effects"], line["var_firm"], marker=marker, markersize=3, label=name)
            times.plot(line["effects"], line["seconds"], marker=marker, markersize=3, color=curve.get_color())
        times.set(title="Seconds", xlabel="Worker and firm effects")
        estimates.set(title="var(firm)", xlabel="Worker and firm effects")
        canvas.legend(loc="outside lower center", ncols=5)

    page.figure(draw, pl.DataFrame(points, ["effects", "estimate", "var_firm", "seconds"], orient="row"))


def kss_figure2_1(page):
    each = page.size(2500, 100)
    markets = [{"workers": each * years, "firms": each * years // 12, "years": years} for years in (2, 3, 4, 5)]
    _sweep(
        page,
        markets[: page.size(4, 2)],
        {"exact": _projection(None), "p500": _projection(500), "p2500": _projection(2500)},
        "exact",
    )


def kss_figure2_2(page):
    each = page.size(60_000, 1200)
    markets = [{"workers": each * copies, "firms": each * copies // 12, "years": 2} for copies in (1, 5, 10, 15, 20)]
    _sweep(page, markets[: page.size(5, 2)], {"p250": _projection(250), "p500": _projection(500)}, "Truth")
