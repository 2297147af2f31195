"""Formulas, dates and times in workbooks, as XlsxWriter and openpyxl save them."""

import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

import quadkeras as qk

X = [0.0, 1.0, 4.0, 9.0]


def timed(folder, serials, formats, **options):
    with xlsxwriter.Workbook(folder / "a.xlsx", options) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "x"])
        for k, serial in enumerate(serials):
            sheet.write(k + 1, 0, serial, book.add_format({"num_format": formats(serial)}))
            sheet.write(k + 1, 1, 0.9**k)
    return folder / "a.xlsx"


@pytest.mark.parametrize("form", ["h:mm:ss", "hh:mm", "mm:ss.0", "[h]:mm:ss", 'd"d" hh:mm'])
@pytest.mark.parametrize("first", [-4, 20, 58 * 24, 45000 * 24])
def test_hours_past_the_end_of_a_day(tmp_path, form, first):
    path = timed(tmp_path, (first + np.arange(80)) / 24, lambda _: form)
    assert_array_equal(np.diff(qk.read(path).times[0]), [3600] * 79)


@pytest.mark.parametrize("date_1904", [False, True])
def test_a_format_that_changes_at_24_hours(tmp_path, date_1904):
    def formats(serial):
        return "hh:mm:ss" if serial < 1 else "[hh]:mm:ss"

    path = timed(tmp_path, np.arange(20, 30) / 24, formats, date_1904=date_1904)
    assert_array_equal(qk.read(path).times[0], 3600 * np.arange(10))


@pytest.mark.parametrize("engine", ["xlsxwriter", "openpyxl"])
def test_dates_before_1900(tmp_path, engine):
    days = [datetime(year, month, 15) for year in (1600, 1899, 1900) for month in (1, 2, 3)]
    frame = pd.DataFrame({"time": days, "x": range(9)})
    frame.to_excel(tmp_path / "a.xlsx", engine=engine)
    expected = [(day - days[0]).total_seconds() for day in days]
    assert_array_equal(qk.read(tmp_path / "a.xlsx").times[0], expected)


def test_a_date_that_was_saved_as_a_time_of_day(tmp_path):
    path = timed(tmp_path, [-30, 0, 32], lambda _: "yyyy-mm-dd")
    with pytest.raises(ValueError, match=r"Line 3.*as text if a workbook's dates go back to 1900"):
        qk.read(path)


def computed(folder, write, computed_by_excel=False, mode="auto"):
    """A workbook of t and x, and of what `write` adds."""
    with xlsxwriter.Workbook(folder / "a.xlsx") as book:
        book.calc_on_load = not computed_by_excel
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["t", "x", "y"])
        sheet.write_column(1, 0, range(4))
        sheet.write_column(1, 1, X)
        write(sheet)
    return folder / "a.xlsx"


def doubling(values):
    def write(sheet):
        for k, value in enumerate(values):
            sheet.write_formula(k + 1, 2, f"=2*B{k + 2}", None, value)

    return write


@pytest.mark.parametrize(
    "write",
    [
        doubling([0] * 4),
        doubling([0, 2, 8, ""]),
        lambda sheet: sheet.write_array_formula("C2:C5", "{=2*B2:B5}"),
        lambda sheet: sheet.write_column(1, 2, [1, 2, "=C3+1", "=C4+1"]),
    ],
)
def test_formulas_that_were_never_computed(tmp_path, write):
    path = computed(tmp_path, write)
    for options in ({}, {"states": ["x", "y"]}, {"states": "x", "run": "y"}):
        with pytest.raises(ValueError, match=r"formula.*column 'y'.*recalculate"):
            qk.read(path, **options)
    for options in ({"skip_columns": "y"}, {"states": "x"}):
        assert_array_equal(qk.read(path, **options).states[0].ravel(), X)


def test_formulas_of_a_workbook_that_is_calculated_by_hand(tmp_path):
    with pytest.raises(ValueError, match=r"formula.*column 'y'"):
        qk.read(computed(tmp_path, doubling([0] * 4), mode="manual"))


def test_formulas_that_openpyxl_wrote(tmp_path):
    frame = pd.DataFrame({"t": [0, "=A2+1", "=A3+1"], "x": [1, "=B2/2", "=B3/2"]})
    frame.to_excel(tmp_path / "a.xlsx", engine="openpyxl", index=False)
    with pytest.raises(ValueError, match="Line 3 has a formula without a saved value"):
        qk.read(tmp_path / "a.xlsx")


@pytest.mark.parametrize(("values", "by_excel"), [([0, 2, 8, 18], False), ([0] * 4, True)])
def test_saved_results_are_read(tmp_path, values, by_excel):
    path = computed(tmp_path, doubling(values), by_excel)
    assert_array_equal(qk.read(path).states[0][:, 1], values)


def test_formulas_outside_the_data_do_no_harm(tmp_path):
    def write(sheet):
        sheet.write_column(1, 2, X)
        sheet.write_row(5, 0, ["Total", "=SUM(B2:B5)", "=SUM(C2:C5)"])

    assert_array_equal(qk.read(computed(tmp_path, write)).states[0].T, [X, X])


def test_a_formula_whose_result_is_empty_is_a_missing_value(tmp_path):
    path = computed(tmp_path, doubling([0, 2, "gap", 18]), computed_by_excel=True)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v>gap</v>", b"<v></v>"))
    assert_array_equal(qk.read(tmp_path / "b.xlsx").states[0][:, 1], [0, 2, np.nan, 18])
