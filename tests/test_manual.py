"""The manual's links lead somewhere, and its configs and scripts run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
import yaml
from click.testing import CliRunner

from akmboot.cli import main
from akmboot.results.stata import write_stata
from akmboot.spec.document import parse_yaml
from akmboot.spec.load import load_config
from tests.panels import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
DATA = {"path": "panel.dta", "worker": "worker_id", "firm": "firm_id", "outcome": "log_wage", "period": "year"}
FEW_DRAWS = {"correction": {"draws": 16, "leverage_draws": 16}}


def blocks(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL), 1)
    ]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    reached = set()
    for page in PAGES:
        for link in re.findall(r"\]\(((?!http)[^)\s]+)\)", page.read_text("utf-8")):
            file, _, anchor = link.partition("#")
            target = (page.parent / (file or page.name)).resolve()
            assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {link}"
            reached |= {target} if page == PAGES[0] else set()
    assert reached >= {page.resolve() for page in PAGES[1:]}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The sample data, with every column that the manual's examples name."""
    folder, number = tmp_path_factory.mktemp("manual"), pl.col("firm_id").str.tail(4).cast(int)
    panel = pl.read_csv(ROOT / "sample_data" / "panel.csv").with_columns(
        log_wage=(pl.col("pay") / pl.col("hours")).log(),
        industry=number % 5 + 53,
        sector=pl.when(number % 9 == 0).then(pl.lit("public")).otherwise(pl.lit("private")),
        log_va=number.sin(),
        log_size=pl.len().over("firm_id").log(),
        last_firm=pl.col("firm_id").shift().over("worker_id"),
        fulltime=pl.col("hours") > 950,
        educ=pl.col("worker_id") % 3,
        start=pl.date("year", 1, 1),
        end=pl.date("year", 12, 31),
    )
    write_stata(panel, {}, folder / "panel.dta")
    shutil.copy(ROOT / "sample_data" / "spells.dta", folder)
    shutil.copytree(ROOT / "sample_data" / "register", folder, dirs_exist_ok=True)
    return folder


@pytest.fixture
def folder(files, tmp_path, monkeypatch):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("text", blocks("yaml"))
def test_every_config_runs(text, folder):
    """A part of a config gets the `data` that it lacks, and few draws."""
    tree = FEW_DRAWS | parse_yaml(text, "The manual")
    if "market" not in tree.get("simulation", {}) and "path" not in tree.get("data", {}):
        tree["data"] = DATA | tree.get("data", {})
    if "montecarlo" in tree:
        tree["montecarlo"]["replications"] = 2
    Path("config.yaml").write_text(yaml.safe_dump(tree, sort_keys=False), "utf-8")
    # `check` reads such a config and its data, but calls no cluster. tests/execution runs on one.
    command = "check" if "scheduler" in tree.get("compute", {}) else "montecarlo" if "montecarlo" in tree else "run"
    result = CliRunner().invoke(main, [command, "config.yaml", "--quiet"])
    assert result.exit_code == 0 and "is ignored" not in result.stderr, result.stderr


@pytest.mark.slow
def test_the_r_script_runs(folder):
    has_haven = shutil.which("Rscript") and subprocess.run(["Rscript", "-e", "library(haven)"]).returncode == 0
    if not has_haven and not os.environ.get("AKMBOOT_NEEDS_PROGRAMS"):
        pytest.skip("no R with haven")
    page = (ROOT / "docs" / "how-to" / "stata-and-r.md").read_text("utf-8")
    for name, language in (("config.yaml", "yaml"), ("script.R", "r")):
        Path(name).write_text(page.split(f"```{language}\n")[1].split("```")[0], "utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(["Rscript", "script.R"], env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0 and Path("effects", "firms.dta").exists(), done.stderr


@pytest.mark.slow
def test_the_tutorial_s_second_part_is_one_command_and_finds_the_truth(tmp_path):
    config, folders = ROOT / "configs" / "register.yaml", {"dir": tmp_path / "results", "effects": tmp_path / "effects"}
    settings = [f"--set=output.{key}={path}" for key, path in folders.items()] + ["--set=checks.thinning.repeats=1"]
    result = CliRunner().invoke(main, ["run", str(config), "--quiet", *settings])
    assert (result.exit_code, result.stderr) == (0, "")
    figures = (f"figure_{name}.pdf" for name in load_config(config).checks.tables if name != "check_symmetry")
    assert {"report.html", "paper_by_gender.tex", "by_size.dta", *figures} <= {
        file.name for file in folders["dir"].iterdir()
    }
    found = dict(pl.read_parquet(folders["dir"] / "decomposition.parquet")["moment", "corrected"].iter_rows())
    assert [found["var_worker"], found["var_firm"], found["var_residual"]] == pytest.approx(
        [0.28**2, 0.15**2, 0.16**2], rel=0.1
    )
