import os
import re
import shutil

import polars as pl
import pytest

from tests.panels import CONTROLS, EXACT, make_panel, run, simulated

HOSTILE = ["<script>alert(1)</script>", "$x^$ & <b>", '"><img src=http://localhost:9/x>', "東京\n" + "long " * 30]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    panel, folder = make_panel(1, workers=600, firms=40), tmp_path_factory.mktemp("report")
    run(
        panel.with_columns(pl.Series(HOSTILE[0], HOSTILE).gather(panel["worker"] % 4)),
        controls={**CONTROLS, "numeric": "female"},
        groups={"kind": HOSTILE[0], "again": HOSTILE[0], "age": "age"},
        gradients={"age": {"grouping": "age", "against": "age", "workers_above": 20}},
        report={"title": HOSTILE[2], "profiles": "again", "bins": 5},
        output={"dir": folder},
    )
    return folder


def test_each_figure_has_its_pictures_and_its_numbers_and_labels_are_escaped(folder):
    names = {"figure_decomposition", "figure_by_kind", "figure_profile_again", "figure_gradient_age"}
    assert {file.stem for file in folder.glob("figure_*")} == names
    for name in names:
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    numbers, source = (pl.read_parquet(folder / f"{name}.parquet") for name in ("figure_by_kind", "by_kind"))
    assert numbers.join(source, on=numbers.columns).height == 16
    bins, slopes = (pl.read_parquet(folder / f"{name}.parquet") for name in ("figure_gradient_age", "gradients"))
    assert (bins.height, bins["groups"].sum(), bins["corrected_slope"][0]) == (5, *slopes["groups", "slope"].row(1))
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<img src" not in page and "&lt;script&gt;" in page
    assert "Dropped as collinear" in page and "Zerecero (2024) with up to" in page and "clustered by match" in page


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"errors": {"cluster": "worker"}, "correction": EXACT}, "computed exactly"),
        ({"errors": {"estimator": "hc1"}, "disclosure": {"significant_digits": 2}}, "uses no leverages"),
    ],
)
def test_the_report_follows_the_run(panel, tmp_path, sections, said):
    run(panel, report=True, output={"dir": tmp_path}, **sections)
    page = re.sub(r'"data:.*?"', "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert said in page and not re.search(r"\b(nan|None)\b", page)


def test_a_browser_shows_the_report_without_errors_or_requests(folder):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None and not os.environ.get("AKMBOOT_NEEDS_PROGRAMS"):
        pytest.skip("no browser")
    from playwright.sync_api import sync_playwright

    address, faults, requests = (folder / "report.html").as_uri(), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda fault: faults.append(str(fault)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert page.inner_text("h1") == HOSTILE[2]
        assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [1300] * 4
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert faults == [] and [url for url in requests if not url.startswith("data:")] == [address]


def test_intervals_reach_the_report_and_the_profile_figure(tmp_path):
    market = {"workers": 2400, "firms": 200, "movers_per_firm": 8, "firm_size_spread": 0.2}
    frame = simulated({"simulation": {"market": market}}).rename(
        {"worker_id": "worker", "firm_id": "firm", "log_wage": "y"}
    )
    inference = {"draws": 16, "projections": {"premium": {"numeric": "age"}}, "equal_firm_effects": "female"}
    result = run(
        frame, groups={"year": "year"}, inference=inference, report={"profiles": "year"}, output={"dir": tmp_path}
    )
    page, figure = (
        (tmp_path / "report.html").read_text(encoding="utf-8"),
        pl.read_csv(tmp_path / "figure_profile_year.csv"),
    )
    numbers = result.decomposition["ci_high"][2], result.projections["rows"][0], result.tests["restrictions"][0]
    assert all(f">{text}<" in page for text in (f"{numbers[0]:.4f}", f"{numbers[1]:,}", numbers[2]))
    assert "Bands show 95% confidence" in page and "Standard errors follow" in page
    assert figure["ci_low"].drop_nulls().to_list() == result.groups["year"]["ci_low"].drop_nulls().to_list() != []
