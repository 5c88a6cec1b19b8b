"""Paths as Windows writes them, and web pages saved in place of data."""

import os

import numpy as np
import pytest

import smgrid
from grid_files import tiff
from smgrid.core.paths import file_name, file_stem
from smgrid.readers.choices import matches_name


def in_windows_folder(tmp_path, name):
    """Elsewhere than on Windows, the backslashes become a part of the file's own name."""
    path = tmp_path / f"maps_19990101\\{name}"
    path.parent.mkdir(exist_ok=True)
    return path


@pytest.mark.parametrize(
    "path", [r"C:\data\a.b.csv", r"\\host\share\a.b.csv", "s3://b/a.b.csv", r"C:\x/a.b.csv/"]
)
def test_a_name_is_the_last_part(path):
    assert (file_name(path), file_stem(path)) == ("a.b.csv", "a.b")


def test_a_pattern_may_have_either_separator():
    assert matches_name(r"C:\maps\dem\a.tif", "dem/*.tif")
    assert matches_name("/maps/dem/a.tif", r".\dem\a.tif")
    assert not matches_name(r"C:\maps\soil\a.tif", r"dem\*.tif")


def test_a_date_comes_from_the_name_and_not_from_the_folder(tmp_path):
    tiff(path := in_windows_folder(tmp_path, "ndvi_20200605.tif"), np.ones((2, 2), "f4"))
    read = smgrid.read(path, variable={"ndvi": "*_%Y%m%d.tif"})
    assert read.time == np.datetime64("2020-06-05")
    assert list(smgrid.read(path).data_vars) == ["ndvi_20200605"]


def test_a_station_is_named_without_its_folder(tmp_path):
    path = in_windows_folder(tmp_path, "meadow.csv")
    path.write_text("date,soil_moisture (m3/m3)\n2020-06-05,0.2\n2020-06-06,0.3\n")
    labels = [str(each.values) for each in smgrid.read(os.fspath(path)).coords.values()]
    assert "['meadow']" in labels


@pytest.mark.parametrize("name", ["SMAP_L3.h5", "a.nc4", "a.csv", "a.zip"])
@pytest.mark.parametrize(
    "page",
    [
        "\n<!DOCTYPE html>\n<!--[if lt IE 7]><html><![endif]-->\n<title>Log in, please</title>",
        '\ufeff<?xml version="1.0"?>\n<!-- login -->\n<HTML lang="en">',
        "HTTP Basic: Access denied.\n",
    ],
)
def test_a_login_page_is_called_one(tmp_path, name, page):
    (tmp_path / name).write_text(page, encoding="utf-8")
    with pytest.raises(smgrid.SmgridError, match=f"{name}: it is a web page.*log in"):
        smgrid.read(tmp_path / name)
