import zipfile

import smgrid


def test_koppen_classes_come_from_the_static_variables_of_a_zip_or_folder(data, tmp_path):
    path = data / "formats" / "ismn" / "Data_seperate_files_header_20170810_20180809.zip"
    zipfile.ZipFile(path).extractall(tmp_path)
    for source in (path, sorted(tmp_path.rglob("*.stm"))):
        stations = smgrid.read(source)
        found = dict(zip(stations.station.values, stations.climate.values, strict=True))
        assert found == {"ARM-1": "Cfa", "Barrow-ARM": "ET"}
