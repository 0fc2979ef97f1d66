"""Sites in a list of candidates."""

from pathlib import Path

import pytest

import goed_fd as goed


def read(text, **options):
    Path("list.csv").write_text(text, encoding="utf-8")
    return goed.Sensors.from_file("list.csv", 0.1, **options)


@pytest.mark.parametrize(
    ("text", "sites"),
    [
        ("name,site,x,y,z\nA1,A,0,0,-5\nA2,A,0,0,-15\nB1,-,300,0,-5\nC1,-,600,0,-5", ["A", "A", "", ""]),
        ("well,Borehole,x,y\nA1,A,0,0\nA2,A,0,0\nB1,B,300,0", ["A", "A", "B"]),
        ("site,x,y,z\nA,0,0,-5\nA,0,0,-15\nB,300,0,-5", ["A", "A", "B"]),
        ("name,site,x,y\nA1,A,0,0\nB1,B,300,0", None),
        ("site,kind,x,y\nA,dip,0,0\nA,logger,0,0", None),
        ("well,site_name,x,y\nA1,North field,0,0\nA2,North field,300,0", None),
    ],
)
def test_boreholes_need_no_price(text, sites):
    assert read(text).sites == sites


def test_a_site_that_may_be_a_field_area_needs_a_choice():
    text = "name,site,x,y\nA1,A,0,0\nA2,A,0,400\n"
    with pytest.warns(UserWarning, match="not read as sites.*columns={'site': 'site'}"):
        assert read(text).sites is None
    assert read(text, columns={"site": "site"}).sites == ["A", "A"]
    assert read(text, columns={"site": None}).sites is None


def test_merged_cells_that_were_saved_as_text_do_not_make_screens_free_in_silence():
    text = "name,x,y,z,site,site_cost\nA1,0,0,-5,A,900\nA2,0,0,-9,,\nA3,0,0,-12,,900\nspring,0,7,0,,\n"
    with pytest.warns(UserWarning, match=r"blank site \(3, 4\)"):
        read(text)
    assert read("x,y,z,site,site_cost\n0,0,-5,A,0\n0,0,0,,0\n").sites == ["A", ""]


def test_a_site_has_its_price_in_any_one_of_its_rows():
    text = "name,x,site,site_cost\nA1,0,A,\nB1,5,B,70\nA2,1,A,90\nC,9,,\n"
    assert read(text).site_cost.tolist() == [90, 70, 90, 0]
    with pytest.raises(ValueError, match="row 2 has no value for site_cost, nor has any other row of 'A'"):
        read(text.replace("90", ""))
