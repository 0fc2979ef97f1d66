"""Station lists in the shapes that agencies publish."""

import json

import numpy as np
import pytest

import goed_fd as goed


@pytest.fixture
def read(tmp_path):
    def read(content, noise_std=0.1, **options):
        (tmp_path / "sites.csv").write_text(content, encoding="utf-8")
        return goed.Sensors.from_csv(tmp_path / "sites.csv", noise_std, **options)

    return read


ROWS = "007,10.5,40.25\n08,11,41\n"
SHAPES = {
    "eastings": "Station,Easting,Northing\n" + ROWS,
    "UTM": "well,x_utm,y_utm\n" + ROWS,
    "GIS": "ID,X_COORD,Y_COORD\n" + ROWS,
    "latitude first": "station_id,Latitude,Longitude,elevation\n007,40.25,10.5,300\n08,41,11,310\n",
    "units": "id,lon,lat\n,degrees_east,degrees_north\n" + ROWS,
    "units of a survey": "well,Easting,Northing\n,US survey feet,US survey feet\n" + ROWS,
    "no units": "id,x,y,cost\n,-,-,$\n" + ROWS,
    "short units": "id,lon,lat\n,degE,degN\n" + ROWS,
    "a long preamble": "# 01234567 A RIVER NEAR A TOWN, WITH ITS PARAMETERS\n" * 2500 + "id,lon,lat\n" + ROWS,
    "units in brackets": "name,x,y\n[-],[m],(m)\n" + ROWS,
    "comments": '# name, x, y\n# a 6" casing,"open\nname,x,y\n# north, of the road\n' + ROWS + "# end\n",
    "commented header": "# name,x,y\n" + ROWS,
    "field widths": "#  dec_lat_va -- latitude\n#\nagency_cd\tsite_no\tstation_nm\tdec_lat_va\tdec_long_va\talt_va\n"
    "5s\t15s\t50s\t16s\t16s\t8s\nAB\t007\tMILL CREEK, UPPER\t40.25\t10.5\t 3.1\nAB\t08\tFORD\t41\t11\t\n",
    "abbreviations": "Site No.,Easting,Northing\n" + ROWS,
    "a block of metadata": "id,lon,lat,kind\nsurvey,8,50,wells\n\nname,x,y\n" + ROWS,
    "ours win": "name,x,y,id,lat,lon,Easting\n007,10.5,40.25,1,2,3,4\n08,11,41,5,6,7,8\n",
    "empty columns": "name,x,y,z,cost,kind,bias_std\n007,10.5,40.25,,,,\n08,11,41\n",
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_station_list_needs_no_argument(read, shape):
    sensors = read(SHAPES[shape])
    assert (sensors.names, sensors.points.tolist()) == (["007", "08"], [[10.5, 40.25], [11, 41]])
    assert sensors.cost is sensors.kinds is sensors.bias_std is None


def test_a_row_that_is_commented_out_is_never_a_candidate_in_silence(read):
    assert len(read("Easting,Northing\n512100,5401000\n#512300,5401200\n512500,5401400\n")) == 2
    assert read("well,lon,lat\n#1,1,2\n#2,3,4\nB7,5,6\n").names == ["#1", "#2", "B7"]
    with pytest.warns(UserWarning, match="# at the start of row 3"):
        read("site_no,lon,lat\n0011,1,2\n#0012,3,4\n")
    with pytest.warns(UserWarning, match="# at the start of row 2"):
        read("site_no,lon,lat\n#007,1,2\nB7,3,4\n")


def test_the_columns_that_an_error_suggests_read_the_file(read):
    content = "id,station,lat,lon,Easting,Northing\n1,A,50,10,600,700\n"
    with pytest.raises(ValueError, match="Its columns are 'id', 'station', 'lat'") as caught:
        read(content)
    suggestion = json.loads(str(caught.value).split("columns=")[1].rstrip(".").replace("'", '"'))
    sensors = read(content, columns=suggestion)
    assert (sensors.names, sensors.points.tolist()) == (["1"], [[600, 700]])


def test_columns_and_transform(read):
    content = "Code,E,N,elevation,Type,price,cost\n01,1,2,30,dip,5,n/a\n,3,4,40,logger,6,n/a\n"
    columns = {"x": "E", "y": "N", "z": "Elevation", "name": "Code", "kind": "Type", "cost": "price"}
    sensors = read(content, columns=columns, transform=lambda x, y: (10 * x, x + y))
    assert sensors.points.tolist() == [[10, 3, 30], [30, 7, 40]]
    assert (sensors.names, sensors.kinds, sensors.cost.tolist()) == (["01", ""], ["dip", "logger"], [5, 6])
    assert read("x,y,z\n1,2,3", columns={"z": None}).points.tolist() == [[1, 2]]


@pytest.mark.parametrize("left_out", ["z", "cost", "name", "kind"])
def test_a_column_that_is_left_out_is_not_taken_from_one_without_a_heading(read, left_out):
    sensors = read(",x,y\n7,1,2\n", columns={left_out: None})
    assert sensors.points.tolist() == [[1, 2]]
    assert sensors.cost is sensors.names is sensors.kinds is None


def test_a_plain_list_is_not_refused_for_what_else_it_holds(read):
    with pytest.warns(UserWarning, match="without a name .*'id' or 'well'"):
        assert read("x,y,id,well\n1,2,3,4").names is None
    assert read("name,x,lat\n#3,1,2").names == ["#3"] and read("name,x,lat\n#3,1,2").points.tolist() == [[1]]
    with pytest.warns(UserWarning, match="# at the start of row 3"):
        assert len(read("name,x\na,1\n# b,2")) == 2


def test_repeated_candidates_are_named(read):
    with pytest.warns(UserWarning, match=r"repeated .*'W1' \(3 times, first in rows 2 and 4\)\. "):
        read("well,x,y,level\nW1,1,2,5\nW2,3,4,5\nW1,1,2,6\nW1,1,2,7\n")
    with pytest.warns(UserWarning, match=r"repeated .*'W1' \(2 times"):
        read("well,x,y\nW1,1,2\nW2,300,400\nW1,1.01,2\n")
    assert len(read("well,x,z,y\nW1,1,-5,2\nW2,30000,-5,40000\nW1,1,-6,2\n")) == 3
    assert read("well,x,kind,bias_std\nW1,1,dip,\nW1,1,logger,0.2\n").bias_std.tolist() == [0, 0.2]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Code,E,N\n1,2,3", {}, "Its columns are 'Code', 'E', 'N'.*columns="),
        ("Easting,lat\n1,2", {}, "no column is the y that goes with 'Easting'"),
        ("x,y,lon,lat\n1,2,3,4", {"columns": {"x": "lon"}}, "no column is the y that goes with 'lon'"),
        ("name,x,y\nA,-,-\nB,3,4", {}, "row 2 has '-'"),
        ("x,y\n1,2", {"columns": {"name": "Code"}}, "no column 'Code'"),
        ("x,y\n1,2", {"columns": {"x": "E"}}, "no column 'E'"),
        ("x,y\n1,2", {"columns": {"East": "x"}}, "columns must map"),
        ("x,y\nn/a,n/a\n1,2", {}, "row 2 has 'n/a'"),
        ("x,y\n1,2\n#DIV/0!,2", {}, "row 3 has '#DIV/0!' for x"),
        ("name,x,y\n#1,1,2\n#2,,2", {}, "row 3 has no value for x"),
        ("x,y\n5m,6m\n1,2", {}, "row 2 has '5m'"),
        ("x,y\n1,2\nm,m", {}, "row 3 has 'm'"),
        ("x,cost\n1,2\n3,", {}, "row 3 has no value for cost"),
        ("x,bias_std\n1,-2", {}, "row 2 has '-2' for bias_std"),
        ("x,noise_std_1,noise_std_2\n1,1,1\n2,,1", {"noise_std": None}, "row 3 has no value for noise_std"),
        ("x,y\n1,2", {"transform": lambda x, y: (x, np.inf * y)}, "always_xy"),
        ("x,y\n1,2", {"transform": lambda x, y: np.c_[x, y]}, "must return the new x and y"),
    ],
)
def test_a_bad_station_list(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_headings_of_longitude_and_latitude_mean_degrees_until_they_are_transformed(read):
    assert read("lat,lon\n48,11\n")._in_degrees
    assert not read("lat,lon\n48,11\n", transform=lambda x, y: (x, y))._in_degrees
    assert not read("Easting,Northing\n48,11\n")._in_degrees
