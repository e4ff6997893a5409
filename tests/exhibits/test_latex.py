"""The LaTeX renderer, on tables of any size and with any labels."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from akmboot.exhibits.latex import bare_tabular, escape, for_a_paper
from akmboot.results.layout import Format, Line, Number, Panel, Table

PAGES = {
    "default": r"\documentclass{article}",
    "wide": r"\documentclass[12pt]{article}\setlength{\textwidth}{6.5in}\setlength{\textheight}{9in}",
}


def compile_log(body, folder, page="default"):
    """Compiles with booktabs alone."""
    if not shutil.which("pdflatex") and not os.environ.get("AKMBOOT_NEEDS_PROGRAMS"):
        pytest.skip("no LaTeX")
    text = rf"{PAGES[page]}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (folder / "paper.tex").write_text(text, encoding="ascii")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="latin-1")
    assert done.returncode == 0, done.stdout[-1500:]
    return done.stdout


def assert_fits(body, folder):
    for page in PAGES:
        assert re.findall("Overfull.*|.*too large.*", compile_log(body, folder, page)) == []


def test_escaping():
    assert escape("Ærø é_50% 東") == r"{\AE}r{\o} {\'e}{\_}50{\%} (U+6771)"


def test_labels_stay_text_whatever_they_hold(tmp_path):
    letters = [*range(0x250), *range(0x370, 0x400), *range(0x2000, 0x2070), *map(ord, "€−≤≥≠≈™№")]
    labels = [
        *(chr(code) + "x" for code in letters),
        "\\input{x}",
        "[1em]",
        "*",
        "😀",
        "e\u0301\u0301",
        "a\n\nb",
        "^^5c",
    ]
    lines = [Line(label, [label, label]) for label in labels]
    panels = [Panel(label, [line]) for label, line in zip(labels[-7:], lines, strict=False)]
    table = Table(labels[-7], labels[-6:-4], [Panel("", lines), *panels], labels[-7:], labels[-2:], labels[-7])
    text = for_a_paper([table]) + bare_tabular(table)
    assert r"\input" not in text and "^^" not in text
    compile_log(text, tmp_path)


def random_table(seed):
    rng = np.random.default_rng(seed)

    def words(most):
        choices = [
            "wage",
            "Manufacturing",
            "of",
            "WEST",
            "establishments",
            "1985–1991",
            "Donaudampfschifffahrtsgesellschaft",
        ]
        return " ".join(rng.choice(choices, rng.integers(1, most + 1)))

    n_columns, n_lines, serial = rng.choice([1, 2, 5, 12, 30]), rng.choice([1, 8, 40, 90]), iter(range(10**6))

    def cells(pattern):
        return [Number(pattern.format(next(serial))) for _ in range(n_columns)]

    panels = [
        Panel(words(5), [Line(words(8), cells("-0.{:05d}"), [cells("(0.{:05d})")]) for _ in range(n_lines // 2 + 1)])
        for _ in range(2)
    ]
    spans = np.repeat([words(4) for _ in range(n_columns)], 3)[:n_columns].tolist() * (seed % 2)
    return Table(words(6), [words(3) for _ in range(n_columns)], panels, [words(150)], spans), next(serial)


def test_tables_of_any_size_fit_the_page_in_one_type_and_keep_each_cell_once(tmp_path):
    texts = []
    for seed in range(12):
        table, n_cells = random_table(seed)
        texts.append(for_a_paper([table]))
        assert sorted(map(int, re.findall(r"0\.(\d{5})", texts[-1]))) == list(range(n_cells))
        assert texts[-1].count("Notes:") == 1 and not re.search("resizebox|scalebox|scriptsize|tiny", texts[-1])
    assert any("(continued)" in text for text in texts)
    assert_fits(r"\clearpage".join(texts), tmp_path)


def test_no_standard_error_prints_as_zero():
    assert Format.fitting([0.05], [0.00002], 4).error(0.00002) == "(0.00002)"
    assert Format.fitting([0.05], [1e-12], 4).error(1e-12) == "(< 0.0000001)"
