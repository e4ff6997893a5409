"""Public files that Stata and SAS themselves wrote, which `make reference` checks. They are not in this repository."""

import os
import warnings
from datetime import date, datetime
from pathlib import Path

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

from akmboot.read.files import open_file
from akmboot.spec.files import FileOptions

FOLDER = Path(os.environ["SHARED"], "data", "formats")


def read(name):
    source = open_file(FOLDER / name, FileOptions(), [])
    frame = next(source.read(list(range(len(source.names)))))
    return frame.rename(dict(zip(frame.columns, source.names, strict=True))), source


@pytest.mark.parametrize("name", ["all_rand_normal_with_deleted2", "comp_deleted", "data_page_with_deleted"])
def test_sas_s_deleted_rows_are_not_read(name):
    frame = read(f"{name}.sas7bdat")[0]
    assert_frame_equal(frame, pl.read_csv(FOLDER / f"{name}.csv", schema_overrides=frame.schema), rel_tol=1e-13)


@pytest.mark.parametrize("name", ["stata16_119", "stata16_be_119", "stata1_encoding_118", "tagged-na-double"])
def test_stata_s_cells_are_those_that_pandas_finds(name):
    with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
        expected = pd.read_stata(FOLDER / f"{name}.dta", convert_categoricals=False)
    trimmed = pl.from_pandas(expected).with_columns(pl.col(pl.String).str.strip_chars_end(" ").replace("", None))
    assert_frame_equal(read(f"{name}.dta")[0], trimmed, check_dtypes=False)


def test_labels_of_missing_values_are_left_out():
    labels = pyreadstat.read_dta(FOLDER / "tagged-na-double.dta")[1].variable_value_labels["x"]
    numbered = {code: label for code, label in labels.items() if not isinstance(code, str)}
    assert read("tagged-na-double.dta")[1].value_labels(0) == numbered != labels


@pytest.mark.parametrize("name", ["stata13_dates", "stata2_117"])
def test_stata_s_dates_and_periods(name):
    frame = read(f"{name}.dta")[0]
    numbers, metadata = pyreadstat.read_dta(FOLDER / f"{name}.dta", disable_datetime_conversion=True)
    for column, form in metadata.original_variable_types.items():
        expected, unit = numbers[column].astype(float), {"%tc": "ms", "%tC": "ms", "%td": "D"}.get(form[:3])
        if form.startswith("%tC"):  # The files' times are from before the first leap second, or from 2006.
            expected = expected - 23_000 * (expected > 0)
        expected = pd.to_datetime(expected, unit=unit, origin="1960-01-01") if unit else expected
        found = frame[column].cast(pl.Datetime) if unit else frame[column]
        assert isinstance(frame[column][0], date if unit else int | float)
        assert isinstance(frame[column][0], datetime) == (unit == "ms")
        assert found.to_list() == [None if pd.isna(value) else value for value in expected]
