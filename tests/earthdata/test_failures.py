"""What each of NASA's failures leads to, and where the token goes."""

import sys
import warnings

import h5py
import numpy as np
import pytest

import smgrid
from nasa import PASSWORD, SIGNATURE, TOKEN, USER
from smgrid.cli.app import main
from smgrid.earthdata import network, transfers

COUNTY = {"bbox": (-94, 41.8, -93.5, 42.2), "subset": True}
POINT = {"points": [(42.03, -93.62)]}
HALF_HOUR = {"start": "2020-07-11T10:00", "end": "2020-07-11T10:29"}
TWO_HOURS = {"start": "2020-07-11T10:00", "end": "2020-07-11T11:59"}


def arrays(files):
    """Every array of the files, but for the dimensions that OPeNDAP invents."""
    found = {}
    for file in files:
        with h5py.File(file) as saved:
            saved.visit((paths := []).append)
            for path in paths:
                if isinstance(saved[path], h5py.Dataset) and "/dim" not in path:
                    found[file.name, path] = saved[path][()].tobytes()
    assert found
    return found


@pytest.fixture
def get(nasa, tmp_path):
    """Downloads into a new folder."""

    def run(product="imerg", place=COUNTY, period=HALF_HOUR):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        return smgrid.download(product, folder, **place, **period)

    return run


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("302", "asked for a login.*make a new token"),
        ("401", "HTTP 401.*make a new token"),
        ("login-page", "login page.*make a new token"),
        ("403", "HTTP 403.*Authorized Apps.*GESDISC DATA ARCHIVE"),
    ],
)
@pytest.mark.parametrize("service", ["opendap", "files"])
def test_a_refusal_stops_at_once_and_names_the_step(nasa, get, tmp_path, fault, words, service):
    nasa.fail(fault, service=service, times=None)
    day = {"start": "2020-07-11", "end": "2020-07-11"}
    with pytest.raises(smgrid.SmgridError, match=words):
        get(place=COUNTY if service == "opendap" else {}, period=day)
    assert len(nasa.seen(service)) <= network.CONNECTIONS  # of 48
    assert {request.service for request in nasa.log} == {"cmr", service}
    assert not files_in(tmp_path)


@pytest.mark.filterwarnings("ignore:Giovanni did not")
def test_an_expired_token_at_a_point_says_so(nasa, get, monkeypatch):
    monkeypatch.setenv("EARTHDATA_TOKEN", "expired")
    with pytest.raises(smgrid.SmgridError, match="make a new token"):
        get(place=POINT)


@pytest.mark.parametrize(
    "fault", ["500", "502", "503", "504", "429", "hang-up", "cut", "cut-no-length", "400"]
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_passing_trouble_is_tried_again(nasa, get, fault):
    expected, times = arrays(get()), 1 if fault == "400" else 3
    nasa.reset()
    nasa.fail(fault, times=times)
    assert arrays(get()) == expected
    assert [request.service for request in nasa.log[1:]] == ["opendap"] * (times + 1)


def test_silence_is_tried_again(nasa, get, monkeypatch):
    assert network.TIMEOUT[1] > 150  # OPeNDAP's own limit
    expected = arrays(get())
    monkeypatch.setattr(network, "TIMEOUT", (15, 0.5))
    nasa.silence = 60
    nasa.fail("silence")
    assert arrays(get()) == expected


def test_pauses_grow_and_retry_after_is_obeyed(nasa, get, monkeypatch):
    monkeypatch.setattr(network, "PAUSES", (0.05, 0.2, 0))
    nasa.retry_after = 1
    nasa.fail("503", times=2)
    nasa.fail("429")
    get()
    assert (np.diff([request.time for request in nasa.seen("opendap")]) >= [0.05, 0.2, 1]).all()


@pytest.mark.parametrize(
    ("fault", "tries", "words"),
    [
        ("400", 2, "HTTP 400"),
        ("404", 1, "HTTP 404"),
        ("502", 4, "HTTP 502"),
        ("cut-no-length", 4, "not a whole NetCDF-4"),
        ("wrong-shape", 1, "another shape"),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_subset_that_keeps_failing_is_cut_here(nasa, get, tmp_path, fault, tries, words):
    expected = arrays(get())
    nasa.reset()
    nasa.fail(fault, times=None)
    with pytest.raises(UserWarning, match=rf"{words}.*fetches about \d+ kB"):
        get()
    assert (len(nasa.seen("opendap")), nasa.seen("files")) == (tries, [])  # the cost comes first
    with pytest.warns(UserWarning, match="cut from the granules"):
        assert arrays(get()) == expected
    assert len(files_in(tmp_path)) == 2


def test_smap_falls_back_to_range_reads(nasa, get):
    expected = arrays(get("smap"))
    nasa.real_sizes = True
    nasa.fail("404", times=None)
    nasa.fail("cut", service="signed")
    nasa.fail("400", service="signed")
    with pytest.warns(UserWarning, match="about 10.0 MB"):
        assert arrays(get("smap")) == expected
    assert {request.status for request in nasa.seen("signed")} == {206, 400}
    assert nasa.bytes("signed") < 2e6  # of 688 MB
    assert nasa.token_origins() == {nasa.url}


def test_a_range_read_that_breaks_keeps_nothing(nasa, get, tmp_path, monkeypatch):
    nasa.fail("404", times=None)
    begin = transfers.RangeReader.__init__

    def break_after_the_first_block(*args):
        begin(*args)
        nasa.fail("503", service="signed", times=None)

    monkeypatch.setattr(transfers.RangeReader, "__init__", break_after_the_first_block)
    with pytest.warns(UserWarning, match="OPeNDAP"), pytest.raises(smgrid.SmgridError, match="503"):
        get("smap")
    assert not files_in(tmp_path)


def test_without_ranges_smap_comes_whole_after_the_cost(nasa, get):
    expected = arrays(get("smap"))
    nasa.fail("404", times=None)
    nasa.fail("no-range", service="signed", times=None)
    with pytest.warns(UserWarning, match="OPeNDAP did not|come whole") as said:
        assert arrays(get("smap")) == expected
    assert "come whole, of about" in str(said[-1].message)


@pytest.mark.filterwarnings("ignore:OPeNDAP did not")
@pytest.mark.parametrize("fault", ["cut", "cut-no-length", "login-page"])
def test_if_all_ways_fail_the_next_run_fetches_only_the_rest(nasa, tmp_path, fault):
    for service in ("opendap", "signed"):
        nasa.fail("cut" if service == "opendap" else fault, "S103000", service=service, times=None)
    with pytest.raises(smgrid.SmgridError, match=r"1 of 4 file.*S103000|login page"):
        smgrid.download("imerg", tmp_path, **COUNTY, **TWO_HOURS)
    assert len(files_in(tmp_path)) == 3
    nasa.reset()
    assert len(smgrid.download("imerg", tmp_path, **COUNTY, **TWO_HOURS)) == 4
    assert len(nasa.seen("opendap")) == 1


@pytest.mark.parametrize("fault", ["400", "404", "503", "429", "hang-up", "cut", "cut-no-length"])
def test_a_cut_series_is_never_kept(nasa, get, fault):
    days = {"start": "2020-07-11", "end": "2020-07-12"}
    expected = arrays(get(place=POINT, period=days))
    nasa.fail(fault, "[42.05,-93.65]", service="giovanni")
    assert arrays(get(place=POINT, period=days)) == expected
    assert len(nasa.seen("giovanni")) == 2 * 4 + 1


def test_a_series_that_always_ends_early_goes_on_as_subsets(nasa, get):
    hours = {"start": "2020-07-11T00:00", "end": "2020-07-11T07:59"}
    (whole,) = get(place=POINT, period=hours)
    nasa.fail("cut-no-length", service="giovanni", times=None)
    with pytest.warns(UserWarning, match="ends early"):
        files = get(place=POINT, period=hours)
    with h5py.File(whole) as expected, h5py.File(files[0]) as series:
        rain = series["Grid/precipitation"][()]
        np.testing.assert_array_equal(rain, expected["Grid/precipitation"][: len(rain)])
    assert 0 < len(rain) == 16 - len(files[1:]) < 16


@pytest.mark.parametrize("fault", ["400", "403", "503"])
def test_if_giovanni_fails_the_rain_comes_as_subsets(nasa, get, fault):
    nasa.fail(fault, service="giovanni", times=None)
    with pytest.warns(UserWarning, match=rf"HTTP {fault}.* 4 request\(s\) and about 160 kB"):
        assert len(get(place=POINT, period=TWO_HOURS)) == 4


def test_a_tenth_of_all_answers_failing_changes_nothing(nasa, get):
    job = ["smap", "imerg", "merra2"], COUNTY, {"start": "2020-07-11", "end": "2020-07-11"}
    expected = arrays(get(*job))
    nasa.reset()
    nasa.fail_randomly(0.1, seed=1, services=("cmr", "opendap", "files", "signed"))
    with warnings.catch_warnings(action="ignore"):
        assert arrays(get(*job)) == expected
    assert len({request.fault for request in nasa.log}) > 3


def test_five_requests_at_once_and_no_more(nasa, get):
    nasa.delay = 0.25
    get(["imerg", "imerg-late", "imerg-early"], period=TWO_HOURS)
    assert nasa.most_at_once == 5
    nasa.reset()
    get(["imerg", "imerg-late"], POINT)  # two files of four cells each
    assert nasa.most_at_once == 5


def test_the_token_stays_at_its_host_and_is_written_nowhere(nasa, get, tmp_path, capfd, caplog):
    caplog.set_level("INFO")
    nasa.fail("404", "SMAP")
    with pytest.warns(UserWarning, match="OPeNDAP") as said:
        get(["smap", "nldas", "imerg"], POINT, TWO_HOURS)
    get(place={})
    plan = smgrid.download("smap", tmp_path, **HALF_HOUR, dry_run=True)
    served = {(request.service, request.has_token) for request in nasa.log}
    assert served == {
        *((service, True) for service in ("opendap", "giovanni", "files")),
        *((service, False) for service in ("cmr", "signed")),
    }
    text = f"{plan} {plan!r} {said[0].message} {capfd.readouterr()} {caplog.text}".encode()
    for content in (text, *(file.read_bytes() for file in files_in(tmp_path))):
        assert TOKEN.encode() not in content
        assert SIGNATURE.encode() not in content


def test_a_redirect_to_another_server_drops_the_token(nasa, monkeypatch):
    answer_of = nasa._answer

    def unsigned(request):
        answer = answer_of(request)
        if "Location" in answer.headers:
            answer.headers["Location"] = answer.headers["Location"].partition("?")[0]
        return answer

    monkeypatch.setattr(nasa, "_answer", unsigned)
    granule = nasa.granules("GPM_3IMERGHH", 1.6e9, 1.6e9)[0]
    with network.Client() as client:
        client.log_in()
        with pytest.raises(network.Failure):  # the second server wants its signature
            transfers.RangeReader(client, f"{nasa.url}/data/GPM_3IMERGHH/{granule.name}")
    seen = [(request.origin, request.has_token) for request in nasa.log]
    assert seen == [(nasa.url, True), (nasa.other_url, False)]


@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        ("https://opendap.earthdata.nasa.gov/collections/a", True),
        ("https://DATA.gesdisc.earthdata.nasa.gov:443/a", True),
        ("http://127.0.0.1:8000/a", True),
        ("http://opendap.earthdata.nasa.gov/a", False),
        ("https://earthdata.nasa.gov.example/a", False),
        ("https://not-nasa.gov/a", False),
        ("https://a.example/.nasa.gov", False),
        ("https://a.nasa.gov@a.example/", False),
        ("https://a.example\\.nasa.gov/", False),
        ("http://127.0.0.1:8001/a", False),
        ("s3://a.nasa.gov/a", False),
        ("https://[", False),
    ],
)
def test_which_addresses_may_have_the_token(monkeypatch, url, allowed):
    monkeypatch.setenv("SMGRID_CMR_URL", "http://127.0.0.1:8000")
    assert network.may_have_token(url) is allowed


def test_a_catalogue_elsewhere_never_gets_the_token(monkeypatch):
    monkeypatch.setenv("SMGRID_CMR_URL", "https://mirror.example")
    assert not network.may_have_token(network.catalogue_url())
    monkeypatch.setenv("SMGRID_CMR_URL", "http://mirror.example")
    with pytest.raises(smgrid.SmgridError, match="must begin with https"):
        network.catalogue_url()


def test_the_login_is_asked_only_without_a_token(nasa, get, monkeypatch):
    monkeypatch.setenv("EARTHDATA_USERNAME", USER)
    monkeypatch.setenv("EARTHDATA_PASSWORD", PASSWORD)
    get()
    assert not nasa.seen("login")
    monkeypatch.delenv("EARTHDATA_TOKEN")
    get(period=TWO_HOURS)
    assert len(nasa.seen("login")) == 1


def test_check_makes_one_small_request_to_each_service(nasa, monkeypatch, capfd):
    def check():
        monkeypatch.setattr(sys, "argv", ["smgrid", "download", "--check"])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, "".join(capfd.readouterr())

    code, text = check()
    assert (code, text.count(" ok\n")) == (0, 10)
    assert [len(nasa.seen(each)) for each in ("cmr", "opendap", "files", "giovanni")] == [
        4,
        4,
        1,
        1,
    ]
    assert nasa.bytes() < 400_000
    nasa.fail("403", "MERRA2")
    nasa.fail("503", service="giovanni")
    code, text = check()
    assert "send these lines" in f"{text} {code}"
    assert text.count(" ok\n") == 8
    assert "merra2    FAILED: the server refused access (HTTP 403). Your Earthdata account" in text
    assert "imerg    FAILED: the server answered HTTP 503" in text
    assert TOKEN not in text
