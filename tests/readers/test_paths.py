import fsspec
import pytest

import smgrid
from helpers import BOX, smap
from smgrid.readers.files import expand


def test_folders_globs_and_repeats(tmp_path):
    folder = tmp_path / "run [1]"
    for name in ("a.h5", "2020/b.h5", ".DS_Store", "a.h5.iso.xml", "cube/zarr.json", "cube/c/0"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    (folder / "2020" / "loop").symlink_to(folder)
    with pytest.warns(UserWarning, match=r"Passed over 1 file.*iso\.xml"):
        found = expand([folder, f"{tmp_path}/*/a.h5", folder / "a.h5"])
    assert found == [str(folder / "2020" / "b.h5"), str(folder / "a.h5")]


def test_nothing_there(tmp_path):
    with pytest.raises(smgrid.SmgridError, match="is empty"):
        expand(tmp_path)
    with pytest.raises(smgrid.SmgridError, match="no such file"):
        expand(tmp_path / "*.h5")


def test_urls(tmp_path):
    folder = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").pipe_file(f"{folder}/a.h5", smap(tmp_path).read_bytes())
    for url in (folder, f"{folder}/*.h5", f"{folder}/a.h5", tmp_path.as_uri()):
        assert smgrid.read(url, bbox=BOX).soil_moisture.sum() == 4
