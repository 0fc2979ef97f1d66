"""Layers of points as a GIS exports them."""

import json
from pathlib import Path

import pytest

import goed_fd as goed


def read(positions, properties=None, crs=None, shape="Point", **options):
    features = [
        {"type": "Feature", "geometry": {"type": shape, "coordinates": position}, "properties": properties}
        for position in positions
    ]
    layer = {"type": "FeatureCollection", "crs": crs, "features": features}
    Path("layer.json").write_text(json.dumps(layer), encoding="utf-8")
    return goed.Sensors.from_file("layer.json", 0.1, **options)


def test_an_altitude_for_only_some_points_is_refused_with_the_cure():
    positions = [[8.1, 50.1, 120.0], [8.2, 50.2]]
    with pytest.raises(ValueError, match="altitude.*columns={'z': None}"):
        read(positions)
    assert read(positions, columns={"z": None}).points.tolist() == [[8.1, 50.1], [8.2, 50.2]]


def test_a_station_number_from_a_field_of_reals():
    assert read([[1, 2]], {"station": 101.0}).names == ["101"]


@pytest.mark.parametrize(
    ("name", "in_degrees"),
    [
        (None, True),
        ("urn:ogc:def:crs:OGC:1.3:CRS84", True),
        ("urn:ogc:def:crs:OGC:1.3:CRS27", True),
        ("urn:ogc:def:crs:EPSG::4269", True),
        ("urn:ogc:def:crs:EPSG:6.6:4258", True),
        ("http://www.opengis.net/def/crs/EPSG/0/7844", True),
        ('GEOGCS["GCS_North_American_1983"]', True),
        ("EPSG:25832", False),
        ("EPSG:3857", False),
        ("the mine's own grid", False),
    ],
)
def test_any_geographic_system_gives_degrees(name, in_degrees):
    crs = name and {"type": "name", "properties": {"name": name}}
    assert read([[10, 40]], crs=crs)._in_degrees == in_degrees
    assert not read([[10, 40]], crs=crs, transform=lambda x, y: (x, y))._in_degrees


def test_a_multipoint_serves_only_if_it_is_one_point():
    assert read([[[1, 2]]], shape="MultiPoint").points.tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="feature 1 is a MultiPoint"):
        read([[[1, 2], [3, 4]]], shape="MultiPoint")
