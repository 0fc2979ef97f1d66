"""The crew's sheet, filled in and saved in many ways."""

import csv
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_equal

import goed_fd as goed


def design_of(indices, count=4, noise_std=0.1, **attributes):
    sensors = goed.Sensors(np.arange(count) + 0.25, noise_std, **attributes)
    criterion = goed.from_matrices(sensors, [np.ones((np.size(row), 1)) for row in sensors.noise_std], [1.0])
    return goed.place_sensors(criterion, len(indices), "greedy", fixed=indices)


def by_index(design, data):
    return dict(zip(design, data, strict=True))


def read(design, text, **options):
    Path("results.csv").write_text(text, encoding="utf-8")
    return by_index(design, design.read_data("results.csv", **options))


def as_workbook(rows, merged=(), hidden=()):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    worksheet = book.create_sheet("Results")
    for row in rows:
        worksheet.append(row)
    for cells in merged:
        worksheet.merge_cells(cells)
    for line in hidden:
        worksheet.row_dimensions[line].hidden = True
    book.save("results")


def as_text(rows, delimiter=",", decimal=".", encoding="utf-8"):
    with open("results", "w", newline="", encoding=encoding) as file:
        for row in rows:
            cells = [str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
            csv.writer(file, delimiter=delimiter).writerow(cells)


def as_layer(rows):
    header, *body = rows
    features = [
        {"type": "Feature", "id": number, "geometry": None, "properties": dict(zip(header, row, strict=True))}
        for number, row in enumerate(body)
    ]
    Path("results").write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")


WELLS = design_of([3, 0, 2], names=["W1", "W2", "Mühle", "0042"])
KINDS = design_of([3, 0, 2, 1], names=["=A", "#3", "=A", ""], kinds=["logger", "logger", "dip", "dip"])
UNNAMED = design_of([3, 1])
SAVE = [
    as_workbook,
    as_text,
    as_layer,
    lambda rows: as_text(rows, ";", ",", "utf-8-sig"),
    lambda rows: as_text(rows, ",", ","),
    lambda rows: as_text(rows, "\t", ",", "utf-16"),
    lambda rows: as_text(rows, ";", ",", "cp1252"),
]


@settings(max_examples=50)
@given(
    st.integers(0, 10**6), st.sampled_from([WELLS, KINDS, UNNAMED]), st.sampled_from([1, 3, 11]), st.sampled_from(SAVE)
)
def test_the_sheet_comes_back_in_any_order_and_format(seed, design, width, save):
    random = np.random.default_rng(seed)
    data = random.normal(0, 100, (len(design), width)).round(3)
    data[1:][random.random((len(design) - 1, width)) < 0.3] = nan
    design.to_csv("crew.csv")
    with open("crew.csv", newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    header += ["value"] if width == 1 else [f"value_{number + 1}" for number in range(width)]
    for row, values in zip(rows, data.tolist(), strict=True):
        row[header.index("x")] = float(row[header.index("x")])
        row[header.index("noise_std")] = 0.1
        row += [None if np.isnan(value) else value for value in values]
    order = random.permutation(len(header))
    shuffled = [header, *(rows[number] for number in random.permutation(len(rows)))]
    save([[row[place] for place in order] for row in shuffled])
    assert_equal(design.read_data("results"), data[:, 0] if width == 1 else data)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Well,Value (m)\n42,3\nMu\u0308hle,n/a\nW1,1.5\n", {}),
        ("Results of May\n\nname value\n- m\nW1 1.5\n# a comment\nMühle -\n0042 3\n", {}),
        ("index;value;note\n;mg/L;\n2.0;;dry\n0;1,5;\n;;by J. Smith\n3;3;\n", {}),
        ("Code,Level,value\nW1,1.5,9\nMühle,,9\n0042,3,9\n", {"columns": {"name": "Code", "value": "Level"}}),
        ("name,May\nW1,1.5\nMühle,\n0042,3\n", {"columns": {"value_1": "May"}}),
        ("index,name,value\n0,1 May,1.5\n2,2 May,\n3,3 May,3\n", {"columns": {"name": None}}),
        ("name;value\nW1;1,500\nMühle;\n0042;3\n", {"decimal": ","}),
    ],
)
def test_a_sheet_that_was_typed_afresh(text, options):
    assert_equal(read(WELLS, text, **options), {0: 1.5, 2: nan, 3: 3})


def test_a_sensor_without_a_row_is_missing_with_a_warning():
    with pytest.warns(UserWarning, match="no row for 1 of the design's 3 sensors.*'Mühle'"):
        assert_equal(read(WELLS, "name,value\nW1,1\n0042,2\n"), {0: 1, 2: nan, 3: 2})
    with pytest.warns(UserWarning, match="no values at all"):
        read(UNNAMED, "index,value\n1,\n3,\n")


def test_a_name_wins_over_an_index_that_contradicts_it_with_a_warning():
    with pytest.warns(UserWarning, match="index 1 for 'Mühle' in row 3, where the design has 2"):
        assert read(WELLS, "index,name,value\n0,W1,1\n1,Mühle,2\n3,0042,3\n") == {0: 1, 2: 2, 3: 3}


def test_a_shared_name_is_told_apart_by_kind_site_or_index():
    twins = design_of([0, 1], 2, names=["A", "A"], kinds=["logger", "dip"], sites=["north", "south"])
    for text in ("name,kind,value\nA,dip,2\nA,logger,1", "name,site,value\nA,south,2\nA,north,1"):
        assert read(twins, text) == {0: 1, 1: 2}
    assert read(twins, "name,index,value\nA,1,2\nA,0,1") == {0: 1, 1: 2}
    assert read(design_of([0, 1], 2, names=["07", "7"]), "name,value\n7,2\n07,1") == {0: 1, 1: 2}


def test_each_sensor_gets_its_own_number_of_readings_where_that_is_known():
    design = design_of([0, 1, 2], 3, [[0.1, 0.1, 0.1], [0.1, 0.1], 0.1])
    header = "index,value,value_1,value_2,value_3\n"
    assert_equal(read(design, header + "0,,1\n1,,,2\n2,3"), {0: [1, nan, nan], 1: [nan, 2], 2: [3]})
    with pytest.raises(ValueError, match="row 3 has a value_3, for a sensor that takes 2"):
        read(design, header + "0,,1\n1,,1,2,3\n2,3")
    with pytest.raises(ValueError, match="row 2 has one value, for a sensor that takes 3"):
        read(design, header + "0,1\n1,,1,2\n2,3")


@pytest.mark.parametrize(
    ("design", "text", "message"),
    [
        (WELLS, "name,value\nW1,1\nW2,2", "row 3 has the name 'W2', which no sensor of the design has"),
        (WELLS, "name,value\nw1,1", "row 2 .* Did you mean 'W1'"),
        (WELLS, "name,value\nW1,1\n\nW1,", "row 4 repeats 'W1' of row 2"),
        (WELLS, "name,index,value\nW1,,1\n,0,2", "row 3 repeats 'W1' of row 2"),
        (WELLS, "name,value\nW1,<0.5", "row 2 has '<0.5' for value, which is a limit"),
        (WELLS, "name,value\nW1,dry", "row 2 has 'dry' for value"),
        (WELLS, "value,name\n#DIV/0!,W1", "row 2 has '#DIV/0!' for value"),
        (WELLS, "name,value\n,1.5", "row 2 has a value, but no name or index"),
        (WELLS, "name;value\nW1;1,250", "row 2 .* ambiguous"),
        (WELLS, "name;x;value\nW1;0,25;1.250", "row 2 .* ambiguous"),
        (WELLS, "name,value\nW1,1,25", "row 2 has more cells"),
        (WELLS, "name,value,note\nW1,1,25,", "1,25 for value may be one number"),
        (WELLS, "name,value,value_1\nW1,1,2", "row 2 has both"),
        (WELLS, "name,value_1,value_3\nW1,1,2", "Number them from value_1"),
        (WELLS, "name,value_0,value_1\nW1,1,2", "Number them from value_1"),
        (WELLS, "name,value_1,Value 01\nW1,1,2", "two columns named value_1"),
        (WELLS, "name,level\nW1,1", "no row has a column named value.*'name', 'level'"),
        (KINDS, "name,value\n=A,1", "row 2 .* 2 sensors of the design share"),
        (design_of([0, 1], 2, names=["07", "007"]), "name,value\n7,1", "row 2 .* 2 sensors of the design share"),
        (KINDS, "name,kind,value\n#3,dip,1", "row 2 has the kind 'dip' for '#3', where the design has 'logger'"),
        (UNNAMED, "index,value\n2,1", "row 2 has the index '2', which is not in the design"),
        (UNNAMED, "name,value\nW1,1", "no column index"),
    ],
)
def test_a_bad_sheet_names_the_row_and_the_cause(design, text, message):
    with pytest.raises(ValueError, match=message):
        read(design, text)


def test_a_workbook_is_checked_as_a_list_of_candidates_is():
    as_workbook([["index", "value"], [1, "=2*3"], [3, 4]])
    with pytest.raises(ValueError, match="row 2 has a formula for value"):
        UNNAMED.read_data("results")
    as_workbook([["index", "value"], [1, 6], [3]], merged=["B2:B3"])
    with pytest.raises(ValueError, match="row 3 has its value in a cell that is merged"):
        UNNAMED.read_data("results")
    as_workbook([["index", "value"], [1, 6], [3, 4]], hidden=[3])
    with pytest.warns(UserWarning, match=r"hidden or filtered rows \(3\)"):
        assert by_index(UNNAMED, UNNAMED.read_data("results", sheet="Results")) == {1: 6, 3: 4}
