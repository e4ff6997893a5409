"""Azkarate-Askasua and Zerecero: the main paper (2024), the 2022 paper, and its appendix."""

import numpy as np
import polars as pl
from studies import mean_and_error

import akmboot

CONNECTED = {"selection": "connected"}
HC2 = {"errors": {"estimator": "hc2"}}
KSS = {"comparison": "kss_projection", "errors": {"cluster": "observation"}}
KSS_MATCH = {"comparison": "kss_projection"}
REPLICATIONS = 200


def large(page):
    specifications = {
        "boot": {"errors": {"cluster": "observation"}},
        "kss": KSS,
        "boot_match": {},
        "kss_match": KSS_MATCH,
        "hc2": HC2,
    }
    sizes = {"simulation__market__workers": 1_200_000, "simulation__market__firms": 100_000}
    return page.study("large", "market", 8, specifications, **sizes)


def az2024_table1(page):
    study = large(page)
    rows = [
        ("Plug-in", "boot", (2036.592, 605.942, 528.039)),
        ("Bootstrap, observation", "boot", (0.088, 0.312, 0.107)),
        ("KSS, observation", "kss", (0.086, 0.312, 0.106)),
        ("Bootstrap, match", "boot_match", (0.100, 0.317, 0.116)),
        ("KSS, match", "kss_match", (0.103, 0.324, 0.122)),
    ]
    page.mse_table(study, rows, 10_000)
    page.falls(study, "boot")
    page.alike(study, "boot", "kss")


def az2022_table_oa4(page):
    rows = [
        ("Plug-in", "hc2", (203.136, 60.374, 52.419)),
        ("Bootstrap, HC2", "hc2", (0.001, 0.0, 0.001)),
        ("KSS", "kss", (0.003, 0.0, 0.002)),
    ]
    page.mse_table(large(page), rows, 1000)


def az2022_table1(page):
    """Any linear model, so this uses the Python function. MacKinnon and Smith's bootstrap is written out densely."""
    random, (n, k, draws), count = np.random.default_rng(0), (500, 200, 112), page.size(1000, 3)
    x, beta = random.normal(size=(n, 2 * k)), random.normal(size=2 * k) / 2
    first, second = np.diag(np.arange(2 * k) < k) * 1.0, np.diag(np.arange(2 * k) >= k) * 1.0
    whole, regress = np.cov(x.T), np.linalg.pinv(x)
    forms = [first @ whole @ first, second @ whole @ second, (first @ whole @ second + second @ whole @ first) / 2]

    def moments(coefficients):
        return np.array([(coefficients * (form @ coefficients)).sum(axis=0) for form in forms])

    results = []
    for seed in range(count):
        y = x @ beta + 2 * random.normal(size=n)
        boot = akmboot.correct_linear_model(x, y, forms, estimator="hc1", draws=draws, seed=seed, threads=1)
        fitted = x @ (regress @ y)
        errors = (y - fitted) * np.sqrt(n / (n - 2 * k))
        plugin, direct = boot["plugin"].to_numpy(), moments(regress * errors).sum(axis=1)
        redrawn = fitted[:, None] + errors[:, None] * random.choice([-1, 1], (n, draws))
        results.append([plugin - moments(beta), direct, boot["bias"], moments(regress @ redrawn).mean(axis=1) - plugin])
    error, direct, boot, smith = np.transpose(results, (1, 0, 2))
    ours = [(direct - boot).mean(0), (direct - boot).var(0), (direct - smith).mean(0), (direct - smith).var(0)]
    ours += [((error - bias) ** 2).mean(0) for bias in (0, direct, boot, smith)]
    published = {
        "Direct less bootstrap: mean": (-0.00015, -1.2e-5, 9.3e-5),
        "Direct less bootstrap: variance": (0.0015, 0.0015, 0.0014),
        "Direct less MacKinnon-Smith: mean": (-0.0037, 0.0054, -0.0014),
        "Direct less MacKinnon-Smith: variance": (0.08, 0.19, 0.05),
        "MSE, plug-in": (47.78, 79.00, 25.83),
        "MSE, direct": (24.34, 55.55, 15.18),
        "MSE, bootstrap": (24.34, 55.55, 15.18),
        "MSE, MacKinnon-Smith": (24.44, 55.74, 15.22),
    }
    page.say(f"{count:,} replications, with {draws} draws.")
    rows = [
        [
            title,
            *(
                f"*{one:g}* / {other:.4g}" if "MSE" in title else f"*{one:g}* / {other:.2g}"
                for one, other in zip(theirs, own, strict=True)
            ),
        ]
        for (title, theirs), own in zip(published.items(), ours, strict=True)
    ]
    page.table(["", "var(X₁β₁)", "var(X₂β₂)", "cov"], rows)


def homoscedastic(page):
    plain = {"errors": {"estimator": "homoscedastic"}, "sample": CONNECTED}
    specifications = {
        "boot": HC2,
        "gaure": plain | KSS_MATCH,
        "kss": KSS,
        "bs": plain | {"comparison": "borovickova_shimer"},
    }
    settings = {"simulation__market__movers_per_firm": 10, "simulation__errors__heteroscedasticity": 0}
    return page.study("homoscedastic", "market", REPLICATIONS, specifications, **settings)


def az2022_table2(page):
    rows = [
        ("Plug-in", "boot", (6.637, 0.341, 0.114)),
        ("Gaure", "gaure", (0.050, 0.109, 0.015)),
        ("Bootstrap, HC2", "boot", (0.050, 0.105, 0.014)),
        ("KSS", "kss", (0.050, 0.106, 0.014)),
    ]
    page.mse_table(study := homoscedastic(page), rows, 100)
    page.alike(study, "boot", "kss")


def az2022_table_oa1(page):
    rows = [("Borovičková-Shimer", "bs", (1.580, 0.615, 0.040)), ("Bootstrap, HC2", "boot", (0.050, 0.105, 0.014))]
    page.mse_table(homoscedastic(page), rows, 100)


def low_mobility(page):
    specifications = {"boot": HC2, "kss": KSS} | {name: {"errors": {"estimator": name}} for name in ("hc0", "hc1")}
    return page.study("low", "market", REPLICATIONS, specifications)


def az2022_table3(page):
    low = low_mobility(page)
    middle = page.study(
        "middle", "market", REPLICATIONS, {"boot": HC2, "kss": KSS}, simulation__market__movers_per_firm=5
    )
    published = {
        3: ((22.885, 7.702, 6.451), (0.224, 0.665, 0.192), (0.268, 0.708, 0.233)),
        5: ((10.518, 1.670, 1.070), (0.085, 0.255, 0.048), (0.086, 0.257, 0.048)),
    }
    for study, (movers, values) in zip((low, middle), published.items(), strict=True):
        titles = (f"{title}, {movers} movers a firm" for title in ("Plug-in", "Bootstrap, HC2", "KSS"))
        page.mse_table(study, list(zip(titles, ("boot", "boot", "kss"), values, strict=True)), 100)
    page.falls(low, "boot")
    page.alike(low, "boot", "kss")


def az2022_table_oa5(page):
    rows = [
        ("Plug-in", "boot", (25.199, 2.922, 9.674)),
        ("HC0", "hc0", (3.399, 0.740, 2.335)),
        ("HC1", "hc1", (0.800, 1.301, 1.103)),
        ("HC2", "boot", (0.220, 0.679, 0.210)),
    ]
    page.mse_table(study := low_mobility(page), rows, 100)
    squares = [(study.errors(name) ** 2).mean(axis=1) for name in ("hc0", "hc1", "boot")]
    gaps, errors = mean_and_error(-np.diff(squares, axis=0).T)
    page.finding(
        "HC2 beats HC1, which beats HC0",
        (gaps > 0).all(),
        "by {1:.0f} and {0:.0f} simulation errors".format(*gaps / errors),
    )


def serial(page, heteroscedasticity, published):
    specifications = {
        "absolute_block": {"comparison": "absolute_block", "sample": CONNECTED},
        "wild_block": {"errors": {"estimator": "wild_block"}, "sample": CONNECTED},
        "kss": KSS_MATCH,
    }
    errors = {"sd": 1, "persistence": 0.7, "heteroscedasticity": heteroscedasticity}
    study = page.study(
        "serial",
        "market",
        REPLICATIONS,
        specifications,
        simulation__market__movers_per_firm=10,
        simulation__errors=errors,
    )
    titles = ("Plug-in", "Block bootstrap as printed", "KSS, match", "`wild_block`")
    page.mse_table(
        study,
        list(zip(titles, ("absolute_block", "absolute_block", "kss", "wild_block"), (*published, None), strict=True)),
        100,
    )


def az2022_table4(page):
    serial(page, 0, ((94.352, 1.670, 0.603), (9.674, 0.264, 0.053), (21.571, 0.254, 0.052)))


def az2022_table_oa6(page):
    serial(page, 0.5, ((88.915, 1.510, 0.234), (0.583, 0.284, 0.030), (21.351, 0.251, 0.045)))


def az2022_figure2(page):
    """Draws come in blocks of 16. The MSE with p of them is a + b / p, so two of our points give the one at p = 1."""
    counts = (16, 32, 64, 160, 304)
    specifications = {f"draws_{count}": {"correction": {"draws": count}} for count in counts}
    settings = {"errors__estimator": "hc1", "montecarlo__redraw": "errors", "simulation__errors__heteroscedasticity": 0}
    study = page.study("draws", "market", 300, specifications, **settings)
    errors = np.column_stack([study.errors(name)[:, 2] for name in specifications])
    mse, noise = (
        (errors**2).mean(axis=0),
        np.mean((errors[:, 0] - errors[:, -1]) ** 2) / (1 / counts[0] - 1 / counts[-1]),
    )
    floor = mse[-1] - noise / counts[-1]
    page.say(f"MSE of the corrected covariance × 100; {len(study):,} replications on one graph.")
    page.table(
        ["Draws", "1, implied", *counts, "Exact, implied"],
        [["MSE", *(f"{100 * value:.4f}" for value in (floor + noise, *mse, floor))]],
    )

    def draw(canvas, table):
        canvas.set_size_inches(4.5, 2.4)
        panel, grid = canvas.subplots(), np.arange(1, counts[-1] + 1)
        panel.plot(grid, 100 * (floor + noise / grid), color="#777777", label="Implied")
        panel.plot(table["draws"], 100 * table["mse"], "o", color="#005a9c", label="Measured")
        panel.set(xlabel="Draws", ylabel="MSE of cov(worker, firm) × 100")
        panel.legend()

    page.figure(draw, pl.DataFrame({"draws": counts, "mse": mse}))
