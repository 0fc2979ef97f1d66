"""Candidates from workbooks, GeoJSON and columns that are set apart by spaces."""

import json
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import goed_fd as goed


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def written(path, text):
    path.write_text(text, "utf-8")
    return path


def geojson(path, *features):
    features = [
        {"type": "Feature", "geometry": geometry, "properties": properties} for geometry, properties in features
    ]
    return written(path, json.dumps({"type": "FeatureCollection", "features": features}))


def point(*coordinates):
    return {"type": "Point", "coordinates": coordinates}


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.floats(-170, 170), st.floats(-80, 80), st.integers(0, 10**6)),
        min_size=1,
        max_size=5,
        unique_by=lambda row: row[0],
    )
)
def test_every_format_gives_the_same_candidates(tmp_path_factory, rows):
    folder, rows = tmp_path_factory.mktemp("formats"), [(f"W{i}", *row) for i, row in enumerate(rows)]
    table = [("Code", "lon", "lat", "cost"), *rows]
    for path in (
        written(folder / "a.csv", "\n".join(",".join(map(str, row)) for row in table)),
        written(folder / "b.txt", "#" + "\n".join("   ".join(map(str, row)) for row in table)),
        workbook(folder / "c.xlsx", notes=[["Read me"]], wells=[["A title"], [], *table]),
        geojson(folder / "d.geojson", *((point(x, y), {"Code": name, "cost": cost}) for name, x, y, cost in rows)),
    ):
        sensors = goed.Sensors.from_file(path, 0.1, columns={"name": "Code"}, transform=lambda x, y: (2 * x, y))
        assert sensors.points == pytest.approx(np.array([(2 * x, y) for _, x, y, _ in rows]))
        assert (sensors.names, list(sensors.cost)) == ([row[0] for row in rows], [row[3] for row in rows])


def test_a_buoy_list_with_a_row_of_units(tmp_path):
    text = "#STN   LAT   LON  WTMP\n#text  deg   deg  degC\n71001 -8.25 55.50 28.1\n71002 37.20 126.0   MM\n"
    sensors = goed.Sensors.from_csv(written(tmp_path / "buoys.txt", text), 0.1)
    assert sensors.points.tolist() == [[55.5, -8.25], [126, 37.2]] and sensors.names == ["71001", "71002"]


def test_rows_without_coordinates_are_counted_and_may_be_skipped(tmp_path):
    path = written(tmp_path / "wells.csv", "name,x,y,bias_std\nA,1,2,n/a\nB,,,0\nC,3,n/a,0\nSum,4,5,0.5\n")
    with pytest.raises(ValueError, match=r"2 of 4 rows lack coordinates \(3, 4\).*skip_incomplete=True"):
        goed.Sensors.from_file(path, 0.1)
    with pytest.warns(UserWarning, match="2 of 4 rows") as caught:
        sensors = goed.Sensors.from_csv(path, 0.1, skip_incomplete=True)
    assert len(caught) == 1 and sensors.names == ["A", "Sum"] and list(sensors.bias_std) == [0, 0.5]


def test_a_column_site_is_the_name_unless_sites_have_a_price(tmp_path):
    plain = goed.Sensors.from_file(written(tmp_path / "a.csv", "site,x,y\nB1,0,0\nB2,0,-5\n"), 0.1)
    priced = goed.Sensors.from_file(written(tmp_path / "b.csv", "site,x,y,site_cost\nB1,0,0,90\nB1,0,-5,\n"), 0.1)
    assert (plain.names, plain.sites) == (["B1", "B2"], None)
    assert (priced.sites, list(priced.site_cost)) == (["B1", "B1"], [90, 90])


def test_several_worksheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", old=[("x", "y"), (1, 2)], new=[("x", "y"), (3, 4)])
    with pytest.raises(ValueError, match="sheet='old'"):
        goed.Sensors.from_file(path, 0.1)
    assert [goed.Sensors.from_file(path, 0.1, sheet=one).points[0, 0] for one in ("new", 0)] == [3, 1]


def test_what_is_no_list_of_points_is_refused(tmp_path):
    huge = workbook(tmp_path / "a.xlsx", wells=[("x", "y"), (1, 2)])
    with zipfile.ZipFile(huge, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("filler", bytes(201_000_000))
    line = geojson(tmp_path / "b.json", ({"type": "LineString", "coordinates": [[0, 0], [1, 1]]}, {}))
    for path, words in ((huge, "past the limit of 200 MB"), (line, "LineString, not a Point")):
        with pytest.raises(ValueError, match=words):
            goed.Sensors.from_file(path, 0.1)


def test_instruments_are_offered_at_every_place():
    wells = goed.Sensors([0, 1], 0.3, names=["A", "B"], sites=["A", "B"], site_cost=50)
    both = wells.with_instruments(
        logger={"noise_std": [[0.1, 0.2]] * 2, "bias_std": 1, "cost": 9, "correlation": np.eye(2)}, dip={"cost": 2}
    )
    assert (both.names, both.sites, list(both.cost), list(both.bias_std)) == (
        [*"ABAB"],
        [*"ABAB"],
        [9, 9, 2, 2],
        [1, 1, 0, 0],
    )
    assert np.hstack(both.noise_std).tolist() == [0.1, 0.2, 0.1, 0.2, 0.3, 0.3] and list(both.correlation) == ["logger"]
    with pytest.raises(ValueError, match="a cost for all or for none"):
        wells.with_instruments(logger={"cost": 9}, dip={})


def test_named_screens_of_one_site_may_share_a_place(tmp_path, recwarn):
    path = tmp_path / "screens.csv"
    path.write_text("name,x,y,site,site_cost\nA1,1,2,A,10\nA2,1,2,A,10\nB1,3,2,B,10\n", encoding="utf-8")
    assert len(goed.Sensors.from_file(path, 0.1)) == 3 and not recwarn.list
    path.write_text(path.read_text(encoding="utf-8").replace("A2", "A1"), encoding="utf-8")
    with pytest.warns(UserWarning, match="repeated candidates"):
        goed.Sensors.from_file(path, 0.1)
