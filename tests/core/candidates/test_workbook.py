"""Workbooks as scripts and other spreadsheets write them."""

import io
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest

import goed_fd as goed


def read(rows, merged=(), hidden=(), formats=None, respelt=(), **options):
    """`respelt` has pairs of a pattern in the workbook's XML and its replacement."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    for line in hidden:
        book.active.row_dimensions[line].hidden = True
    for cell, shown in (formats or {}).items():
        book.active[cell].number_format = shown
    saved = io.BytesIO()
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(Path("list.xlsx"), "w") as new:
        for name in old.namelist():
            xml = old.read(name).decode()
            for pattern, replacement in respelt:
                xml = re.sub(pattern, replacement, xml)
            new.writestr(name, xml)
    return goed.Sensors.from_file("list.xlsx", 0.1, **options)


FORMULAS = [["name", "x", "y", "depth", "cost"], ["a", 1, 2, 0, "=D2*100"], ["b", 2, 3, 20, "=D3*100"]]
NO_RESULT = r"</f><v\s*(/>|></v>)"
ZEROS = (NO_RESULT, "</f><v>0</v>")
CALCULATED = (' fullCalcOnLoad="1"', "")
NO_REFERENCES = (r'(<c|<row) r="\w+"', r"\1")


@pytest.mark.parametrize("respelt", [[], [ZEROS], [CALCULATED], [NO_REFERENCES], [ZEROS, NO_REFERENCES]])
def test_a_formula_without_its_result_is_refused_where_it_is_needed(respelt):
    with pytest.raises(ValueError, match="row 2 has a formula for cost that has not been calculated"):
        read(FORMULAS, respelt=respelt)
    assert read(FORMULAS, respelt=respelt, columns={"cost": "depth"}).cost.tolist() == [0, 20]


def test_a_row_of_nothing_but_formulas_does_not_vanish():
    with pytest.raises(ValueError, match="row 3 has a formula for x"):
        read([["x", "y"], [1, 2], ["=A2+1", "=B2"]])


def test_saved_results_are_read_even_if_they_are_zero_or_empty():
    assert read(FORMULAS, respelt=[ZEROS, CALCULATED]).cost.tolist() == [0, 0]
    supplied = (r"D3\*100" + NO_RESULT, "D3*100</f><v>2000</v>")
    assert read(FORMULAS, respelt=[supplied, ZEROS]).cost.tolist() == [0, 2000]
    assert read(FORMULAS, respelt=[("><f>", ' t="str"><f>'), CALCULATED]).cost is None


def test_a_whole_number_that_is_stored_as_a_float_is_the_name_that_is_shown():
    rows = [["station", "x", "y"], [101, 1, 2], [7, 2, 3], [1.5, 3, 4], [394238106012301, 4, 5]]
    sensors = read(rows, formats={"A3": "0000"}, respelt=[(r'(t="n"><v>\d+)</v>', r"\1.0</v>")])
    assert sensors.names == ["101", "0007", "1.5", "394238106012301"]


BOREHOLES = [
    ["name", "x", "y", "z", "cost", "site", "site_cost"],
    ["A1", 0, 5, -10, 500, "A", 20_000],
    ["A2", None, None, -20, 600],
    ["A3", None, None, -30, 700],
    ["spring", 50, 5, 0, 100],
    ["B1", 90, 5, -10, 500, "B", 9000],
]
OVER_THE_SCREENS = ["B2:B4", "C2:C4", "F2:F4", "G2:G4"]


def test_a_merged_cell_holds_for_each_of_its_rows():
    sensors = read(BOREHOLES, OVER_THE_SCREENS)
    assert sensors.points.tolist() == [[0, 5, -10], [0, 5, -20], [0, 5, -30], [50, 5, 0], [90, 5, -10]]
    assert sensors.sites == ["A", "A", "A", "", "B"]
    assert sensors.site_cost.tolist() == [20_000, 20_000, 20_000, 0, 9000]


def test_a_merged_cost_may_be_a_sum_and_is_refused():
    with pytest.raises(ValueError, match="row 3 has its cost in a cell that is merged"):
        read(BOREHOLES, [*OVER_THE_SCREENS, "E2:E4"])


def test_a_merged_title_and_a_header_of_two_rows():
    rows = [["Wells"], ["name", "Coordinates", None, "cost"], [None, "x", "y"], ["a", 1, 2, 30]]
    sensors = read(rows, ["A1:D1", "A2:A3", "B2:C2", "D2:D3"])
    assert (sensors.names, sensors.points.tolist(), sensors.cost.tolist()) == (["a"], [[1, 2]], [30])


def test_hidden_rows_are_named_if_they_are_read():
    rows = [["A title"], ["x", "y"], [1, 2], [3, 4], [5, 6]]
    with pytest.warns(UserWarning, match=r"hidden or filtered rows \(3, 5\)"):
        assert len(read(rows, hidden=[1, 3, 5])) == 3
    assert len(read(rows, hidden=[1, 6])) == 3


def test_rows_beyond_the_stated_dimensions_are_read():
    sensors = read([["x", "y"], [1, 2], [3, 4]], respelt=[('<dimension ref="A1:B3"', '<dimension ref="A1:A2"')])
    assert sensors.points.tolist() == [[1, 2], [3, 4]]


def test_a_hidden_worksheet_is_read_only_by_name():
    book = openpyxl.Workbook()
    for title, x in (("old", 1), ("new", 2)):
        book.create_sheet(title).append(["x"])
        book[title].append([x])
    book["old"].sheet_state = "hidden"
    book.save("list.xlsx")
    assert goed.Sensors.from_file("list.xlsx", 0.1).points.tolist() == [[2]]
    assert goed.Sensors.from_file("list.xlsx", 0.1, sheet="old").points.tolist() == [[1]]
