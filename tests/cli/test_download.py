"""Whole granules from a local HTTPS server. Any other address fails the test."""

import io
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import smgrid
from helpers import BOX, imerg, smap
from https_archive import PASSWORD, SIGNATURE, TOKEN, Earthdata
from smgrid.cli import download as command
from smgrid.cli.app import main
from smgrid.earthdata import network, transfers
from smgrid.earthdata.catalogue import COLLECTIONS

SMAP = "SMAP_L3_SM_P_E_20200701_R19240_001.h5"


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("openssl is needed to make the local server's certificate")
    files = [tmp_path_factory.mktemp("tls") / name for name in ("certificate", "key")]
    line = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    more = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", files[0], "-keyout", files[1]]
    subprocess.run([*line.split(), *more], check=True, capture_output=True)
    return files


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    smap(folder)
    imerg(folder, count=2)
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


@pytest.fixture
def nasa(certificate, originals, monkeypatch, tmp_path):
    server, strays, resolve = Earthdata(*certificate), [], socket.getaddrinfo

    def only_the_server(host, port, *args, **kwargs):
        if (host, port) != server.server_address:
            strays.append((host, port))
            raise OSError("not the test's server")
        return resolve(host, port, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", only_the_server)
    monkeypatch.setenv("SMGRID_CMR_URL", f"https://{server.host}/search/")
    monkeypatch.setattr(network, "PAUSES", (0, 0))
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith("EARTHDATA_"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("EARTHDATA_TOKEN", TOKEN)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate[0]))
    for name, content in originals.items():
        product = ("SPL3SMP_E", "006") if name == SMAP else ("GPM_3IMERGHH", "07")
        server.add(*product, "2020-07-01T23:30", name, content, described=name == SMAP)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()
    assert not strays


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "granules"


@pytest.fixture
def download(nasa, folder, monkeypatch, capfd, caplog):
    """Runs the command, and gives whether it succeeded and all that it printed."""

    def run(*args):
        period = ["--start", "2020-07-01", "--end", "2020-07-01"]
        monkeypatch.setattr(sys, "argv", ["smgrid", "download", *period, "-o", str(folder), *args])
        with pytest.raises(SystemExit) as ended:
            main()
        text = "".join(capfd.readouterr()) + str(ended.value.code or "")
        assert not [word for word in (TOKEN, PASSWORD, SIGNATURE) if word in text + caplog.text]
        return not ended.value.code, text

    return run


def test_the_example_in_the_help(nasa, originals, tmp_path, monkeypatch):
    in_help = command.download.__doc__.partition("\b")[2].split()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", in_help)
    with pytest.raises(SystemExit) as ended:
        main()
    assert not ended.value.code
    assert held(tmp_path / "downloads") == originals


def held(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*")}


def test_fetches_the_pinned_versions_once_and_they_ingest(download, nasa, folder, originals):
    nasa.add("SPL3SMP_E", "005", "2020-07-01T12:00", "retired.h5", b"")
    nasa.add("SPL3SMP_E", "006", "2020-07-02T00:00", "next_day.h5", b"")
    ok, text = download("smap", "imerg", "--bbox", "-100,30,-90,40")
    assert ok
    assert f"3 file(s), {sum(map(len, originals.values())) / 1000:.0f} kB" in text
    assert held(folder) == originals
    assert {query["bounding_box"] for query in nasa.queries} == {"-100.0,30.0,-90.0,40.0"}
    ok, text = download("SPL3SMP_E", "imerg")
    assert (ok, len(nasa.fetched)) == (True, 3)
    assert "Everything is here" in text
    cube = smgrid.ingest(folder, folder.parent / "cube.zarr", bbox=BOX)
    assert cube.soil_moisture.max() == 0.25


def test_dry_run_pages_through_a_long_period_without_login(download, nasa, folder, monkeypatch):
    monkeypatch.delenv("EARTHDATA_TOKEN")
    for i in range(2100):
        time = "2020-08-09T23:59" if i < 2050 else "2020-08-10T00:00"  # two searches meet here
        nasa.add("SPL2SMP", "009", time, f"{i}.h5", b"", False).update(Size=1, SizeUnit="GB")
    nasa.granules.append(nasa.granules[-60])
    ok, text = download("smap-l2", "--dry-run", "--end", "2020-12")
    assert ok
    assert "2,100 file(s), 2.3 TB" in text
    assert not folder.exists()


@pytest.mark.parametrize(
    ("answer", "options", "fetched"), [("n\n", [], 0), ("y\n", [], 1), ("", ["--yes"], 1)]
)
def test_a_terminal_is_asked_after_the_size(download, nasa, monkeypatch, answer, options, fetched):
    terminal = io.StringIO(answer)
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stdin", terminal)
    ok, text = download("smap", *options)
    assert (ok, len(nasa.fetched)) == (bool(fetched), fetched)
    assert bool(re.search(r"kB.*Go on\?", text, re.DOTALL)) == bool(answer)


@pytest.mark.parametrize("fault", [503, 429, 403, "cut", "cut unannounced", "hang up", "flipped"])
def test_passing_trouble_is_retried_and_leaves_no_part(download, nasa, folder, originals, fault):
    """The 403 is that of a signed link, which has expired and can be had again."""
    names = [SMAP] if fault == "flipped" else [SMAP, min(originals)]  # only SMAP has a checksum
    nasa.faults = {name: [fault] * 5 for name in names}
    ok, text = download("smap", "imerg")
    assert not ok
    assert f"{len(names)} of 3 file(s) were not downloaded, such as {min(names)}" in text
    assert set(held(folder)) == set(originals) - set(names)
    assert download("smap", "imerg")[0]
    assert held(folder) == originals


@pytest.mark.parametrize(("fault", "words"), [(401, "token"), ("page", "web page"), (404, "404")])
def test_lasting_trouble_is_not_retried(download, nasa, folder, fault, words):
    nasa.faults[SMAP] = [fault]
    ok, text = download("smap")
    assert (ok, nasa.fetched, held(folder)) == (False, [SMAP], {})
    assert words in text


def test_an_outage_ends_the_run_early(download, nasa):
    for i in range(200):
        nasa.add("SPL2SMP", "009", "2020-07-01T00:00", f"{i}.h5", b"x")
        nasa.faults[f"{i}.h5"] = [503] * 3
    assert "200 of 200 file(s) were not" in download("smap-l2")[1]
    assert len(nasa.fetched) < 100


def test_no_final_name_during_a_transfer_or_after_an_interrupt(download, nasa, folder, monkeypatch):
    seen, release = [], threading.Event()

    def interrupted(futures):
        while not list(folder.iterdir()):
            assert not any(future.done() for future in futures)
            release.wait(0.01)
        seen.extend(path.name for path in folder.iterdir())
        threading.Timer(0.3, release.set).start()
        raise KeyboardInterrupt

    nasa.during_transfer = lambda: release.wait(10)
    monkeypatch.setattr(transfers, "as_completed", interrupted)
    ok, text = download("smap")
    assert (ok, held(folder)) == (False, {})
    assert "Interrupted" in text
    assert [name[0] for name in seen] == ["."]


def test_damaged_files_are_replaced_only_when_told(download, nasa, folder, originals):
    folder.mkdir()
    for name, content in originals.items():
        (folder / name).write_bytes(content if name == min(originals) else content[:-500])
    for product in ("smap", "imerg"):
        assert "1 file(s) in" in download(product)[1]
    assert not nasa.fetched
    (abandoned := folder / ".old.smgrid-part").touch()
    os.utime(abandoned, (0, 0))
    assert download("smap", "imerg", "--overwrite")[0]
    assert (held(folder), len(nasa.fetched)) == (originals, 2)


@pytest.mark.parametrize("name", ["..%2Fup.h5", "%2Ftmp%2Fa.h5", "..%5Cup.h5", "C:a.h5", "%1B.h5"])
def test_a_name_that_is_not_plain_is_refused(download, nasa, folder, name):
    nasa.add("SPL3SMP_E", "006", "2020-07-01T00:00", name, b"x")
    ok, text = download("smap")
    assert (ok, list(folder.parent.iterdir())) == (False, [])
    assert "not plain" in text
    assert "\x1b" not in text


def test_the_token_is_never_sent_in_the_clear(download, nasa):
    nasa.add("SPL3SMP_E", "006", "2020-07-01T00:00", "a.h5", b"", url="http://archive.invalid/a.h5")
    assert "no HTTPS link" in download("smap")[1]


def test_logins(download, nasa, folder, monkeypatch):
    monkeypatch.setenv("EARTHDATA_TOKEN", f"{TOKEN}-expired")
    assert "HTTP 401" in download("smap")[1]
    monkeypatch.setenv("EARTHDATA_TOKEN", f"{TOKEN}\nX")
    assert "characters" in download("smap")[1]
    monkeypatch.setenv("EARTHDATA_TOKEN", "")
    assert "Set EARTHDATA_TOKEN" in download("smap")[1]
    Path(os.environ["NETRC"]).write_text(f"machine 127.0.0.1 login me password {PASSWORD}\n")
    assert download("imerg")[0]
    monkeypatch.setenv("EARTHDATA_USERNAME", "me")
    monkeypatch.setenv("EARTHDATA_PASSWORD", PASSWORD)
    nasa.faults["login"] = [401]
    assert "did not accept the user name and password (environment)" in download("smap")[1]
    assert download("smap")[0]
    assert len(held(folder)) == 3


@pytest.mark.parametrize("faults", [[500], ["page"], ["short"]])
def test_a_faulty_search_is_retried_and_never_taken_for_the_list(download, nasa, faults):
    nasa.faults["search"] = faults * 5
    assert "Cannot search" in download("smap")[1]
    assert download("smap")[0]


def test_too_little_room_is_said_before_fetching(download, nasa):
    nasa.add("SPL3SMP_E", "006", "2020-07-01T00:00", "a.h5", b"")["SizeInBytes"] = 10**18
    assert "too little" in download("smap")[1]
    assert not nasa.fetched


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["smop"], "choose from smap,"),
        (["era5-land"], "Climate Data Store"),
        (["smap", "--end", "2019"], "after the end"),
        (["smap", "--end", "01/02/2021"], "not a date"),
        (["smap", "--bbox", "1,2,3"], "neither 'conus'"),
        (["smap", "-o", __file__], "is a file"),
        (["smap", "-o", "memory://granules"], "local folder"),
        (["imerg-daily"], "lists no imerg-daily files"),
        (["smap", "--subset"], "Give --bbox, --point or --region"),
    ],
)
def test_mistakes(download, args, words):
    ok, text = download(*args)
    assert not ok
    assert words in text


def test_help_and_docs_list_every_product():
    page = (Path(__file__).parents[2] / "docs" / "download.md").read_text()
    assert re.findall(r"([a-z][\w-]+)(?: \(.*?\))?[,.]", command._PRODUCTS) == list(COLLECTIONS)
    for name, each in COLLECTIONS.items():
        assert re.search(rf"`{name}` \|.*\| {each.short_name} \| {each.version} \|", page)
