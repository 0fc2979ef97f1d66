"""Lists of candidates, as people and spreadsheets save them."""

import os

import pytest

import goed_fd as goed

CLEAN = "name,x,y,noise_std,cost\nMühle,0.25,0.5,0.01,1200.5\nB 2,1.125,-0.75,0.002,3\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "decimal commas": EUROPEAN.replace("\n", "\r\n").encode(),
    "thousands": EUROPEAN.replace("1200,5", "1.200,5").encode(),
    "typeset": EUROPEAN.replace("1200,5", "1\u202f200,5").replace("-", "\u2212").encode(),
    "Swiss thousands": CLEAN.replace("1200.5", "1’200.5").encode(),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{c}"' for c in row.split(";")) for row in EUROPEAN.split("\n")
    ).encode(),
    "case, spaces and units": CLEAN.replace("name,x,y,noise_std", " Name , X (m),Y [m] ,Noise Std").encode(),
    "title and empty rows": ("Sites, as of May\n\n,,,\n" + CLEAN.replace("\nB", "\n,,,,\n\nB") + "\n\n").encode(),
    "separator line": ("sep=;\n" + EUROPEAN).encode(),
    "extra columns": "\r".join(f'id,{row},"a, b"' for row in CLEAN.splitlines()).encode(),
}


def read(tmp_path, content, *arguments, **options):
    (tmp_path / "sites.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return goed.Sensors.from_csv(tmp_path / "sites.csv", *arguments, **options)


@pytest.mark.parametrize("name", SAVED)
def test_a_list_as_people_save_it(tmp_path, name):
    sensors = read(tmp_path, SAVED[name])
    assert sensors.points.tolist() == [[0.25, 0.5], [1.125, -0.75]]
    assert (sensors.names, sensors.noise_std.tolist(), sensors.cost.tolist()) == (
        ["Mühle", "B 2"],
        [0.01, 0.002],
        [1200.5, 3],
    )


def test_code_pages_and_options(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(tmp_path, CLEAN.encode("cp1252")).names[0] == "Mühle"
    assert read(tmp_path, "x,name\n1,Łódź".encode("cp1250"), 0.1, encoding="cp1250").names == ["Łódź"]
    assert read(tmp_path, CLEAN, 0.5).noise_std.tolist() == [0.5, 0.5]
    assert read(tmp_path, "x;y;z\n1,250;2;3", 1, decimal=",").points.tolist() == [[1.25, 2, 3]]
    assert read(tmp_path, "x\n0,5\n0,25", 1).points.tolist() == [[0.5], [0.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\nx,y\n1,2\n3,", "row 4 has no value for y"),
        ("x,y\n1,2\n3", "row 3 has no value for y"),
        ("x,y\n1,NaN", "row 2 has 'NaN' for y, which is not a finite number"),
        ("x,y\n0,5,0,25", "row 2 has more cells"),
        ("x;y\n1,250;2", "row 2 .* ambiguous: 1.25 or 1250"),
        ("x;y\n0,5;1.250", "row 2 .* ambiguous"),
        ("x;y\n0,5;1\n0.5;1", "row 3 .* decimal mark"),
        ("x,y\n50 12,8", "row 2 has '50 12' for x, which is not a finite number"),
        ("name x y\nWell 7 10 20", "row 2 has 4 values set apart by spaces"),
        ("x,y,cost\n1,2,-3", "row 2 has '-3' for cost"),
        ('x,y,name\n1,2,"a\n3,4,b\n', "row 2 .* quotation mark"),
        ("name,x\na,1\nTotal,1", "row 3 looks like a total"),
        ("x,name\n1,Mühlenstraße\n2,".encode() + b"\xff", "row 3 has a byte that is not UTF-8"),
        ("x,X\n1,2", "two columns named x"),
        ("x,z\n1,2", "no column y"),
        ("1,2\n3,4", "no row has a column named x"),
        ("", "no row has a column named x"),
        ("x,y\n", "no candidates"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_list_names_the_row_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, 0.1)


def test_missing_noise_and_the_size_limit(tmp_path):
    with pytest.raises(ValueError, match="no noise_std column"):
        read(tmp_path, "x,y\n1,2")
    os.truncate(tmp_path / "sites.csv", 10**11)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        goed.Sensors.from_csv(tmp_path / "sites.csv")
