"""A stand-in for NASA on 127.0.0.1: catalogue, login, OPeNDAP, file host and Giovanni.

It follows the providers' documents and recorded answers, and shares no code with smgrid. All its
values are simulated; see ``nasa_granules``.

    with serving(today="2025-10-20", areas=[IOWA]) as nasa:
        nasa.fail("503", "20200702", service="opendap", times=2)
        smgrid.download(...)
        assert len(nasa.seen("opendap")) == 5
"""

import base64
import json
import os
import random
import re
import socket
import tempfile
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from math import ceil, inf
from unittest import mock
from urllib.parse import parse_qs, quote, unquote, urlsplit

import nasa_files as files
from nasa_granules import COLLECTIONS, DAY, Granule, seconds

TOKEN, SIGNATURE = "dummy-token-7c1e", "dummy-signature-94b0"
USER, PASSWORD = "dummy-user", "dummy-password-55d2"

IOWA = (-97, 40, -89, 44)
OKLAHOMA, SPAIN = (-98, 36, -97, 37), (-6, 41, -5, 42)
DATE_LINE, NORTH_EDGE = (179, -17, -179, -16), (20, 83, 21, 86)
AREAS = (IOWA, OKLAHOMA, SPAIN, DATE_LINE, NORTH_EDGE)

# A client can get over the first kind. The second means that it must stop.
PASSING = ("400", "404", "429", "500", "502", "503", "504", "hang-up", "cut", "cut-no-length")
FATAL = ("login-page", "302", "403")
# "silence" lasts for ``Nasa.silence`` seconds. "ends-early" is for the catalogue, "no-range" for
# a signed link, and "wrong-shape" for OPeNDAP.
FAULTS = (*PASSING, *FATAL, "401", "silence", "ends-early", "no-range", "wrong-shape")

_OUTAGES = [(seconds(a), seconds(b)) for a, b in
            (("2019-06-20", "2019-07-23"), ("2022-08-07", "2022-09-20"))]  # fmt: skip
_SERIES = {
    "GPM_3IMERGHH_07_precipitation": ("GPM_3IMERGHH", "/Grid/precipitation"),
    "GPM_3IMERGHHL_07_precipitation": ("GPM_3IMERGHHL", "/Grid/precipitation"),
    "NLDAS_FORA0125_H_2_0_Rainf": ("NLDAS_FORA0125_H", "/Rainf"),
    "NLDAS_FORA0125_H_2_0_Tair": ("NLDAS_FORA0125_H", "/Tair"),
    "M2T1NXSLV_5_12_4_T2M": ("M2T1NXSLV", "/T2M"),
}
_SERVICES = {
    "search": "cmr",
    "api": "login",
    "oauth": "login-page",
    "collections": "opendap",
    "data": "files",
    "signed": "signed",
    "timeseries": "giovanni",
    "configured-variables": "variables",
}
_LOGIN_PAGE = b"<!DOCTYPE html><html><title>Earthdata Login</title><form></form></html>"


@dataclass
class Request:
    """One line of the log."""

    service: str  # one of _SERVICES' values, or "unknown"
    origin: str
    method: str
    url: str  # the path and the query, as they were sent
    fields: dict[str, str]  # of the query or the form
    headers: dict[str, str]  # by names in lower case
    time: float
    fault: str | None = None
    status: int = 0
    bytes: int = 0  # of the answer's body

    @property
    def path(self):
        return unquote(urlsplit(self.url).path)

    @property
    def has_token(self):
        return TOKEN in f"{self.url} {self.fields} {self.headers}"


@dataclass
class _Answer:
    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)
    streamed: bool = False  # in chunks, with no length
    zeros: int = 0  # how many follow the body


def _json(status, content, headers=None):
    body = json.dumps(content, separators=(",", ":")).encode()
    return _Answer(status, body, {"Content-Type": "application/json"} | (headers or {}))


def _error(status, message="The request failed"):
    body = f'<?xml version="1.0"?><Error httpcode="{status}"><Message>{message}</Message></Error>'
    return _Answer(
        status, body.encode(), {"Content-Type": "application/vnd.opendap.dap4.error+xml"}
    )


@dataclass
class Nasa:
    """The archive and its log. A test may change any field between requests."""

    today: str = "2026-12-01"
    final_end: str = "2025-09-30"  # the last day of IMERG Final
    areas: tuple | None = AREAS  # the boxes that have values; None for everywhere, as subsets only
    real_sizes: bool = False  # whole granules are listed, and padded, to the size of NASA's
    checksums: bool = False  # slow: every granule that is listed must be made
    odd_links: bool = True  # some OPeNDAP links are missing, and some name the other server
    giovanni_late: bool = True  # whether Giovanni has IMERG Late, which is not known
    needs_token: bool = True
    delay: float = 0  # seconds before each answer
    silence: float = 0.5
    retry_after: int = 0
    withheld: list[str] = field(default_factory=list)  # granules with these in their names are gone

    def __post_init__(self):
        self.areas = self.areas and tuple(map(tuple, self.areas))
        self.url = self.other_url = ""  # the second is the retired host, and that of signed links
        self._lock, self._closing, self._sockets = threading.Lock(), threading.Event(), set()
        self._editions, self._at_once = {}, 0
        self.reset()

    def reset(self):
        """Forget the log and the faults."""
        self.log, self.most_at_once, self.most_connections = [], 0, 0
        self._faults, self._random, self._tries = [], None, Counter()

    def seen(self, service=None, text=""):
        return [r for r in self.log if service in (None, r.service) and text in unquote(r.url)]

    def bytes(self, service=None):
        return sum(request.bytes for request in self.seen(service))

    def token_origins(self):
        return {request.origin for request in self.log if request.has_token}

    def fail(self, fault, text="", *, service="opendap", times=1):
        """Spoil the next requests with this text in their address; all, if ``times`` is None."""
        assert fault in FAULTS
        self._faults.append([fault, text, service, inf if times is None else times])

    def fail_randomly(self, rate, seed=0, faults=PASSING, services=("opendap", "giovanni")):
        """A request's fate depends on its address and its try, not on the order of the threads."""
        self._random = (rate, seed, faults, services)

    def reprocess(self, *days, keep_old=False):
        """Give these days of SMAP a higher release, with soil that is wetter by 0.01."""
        for start in (int(seconds(day)) for day in days):
            old = self._editions.get(start, [0])
            self._editions[start] = [*(old if keep_old else []), old[-1] + 1]

    def granules(self, short_name, first=-inf, last=inf):
        """Those that overlap a period, which is in seconds since 1970 and includes both ends."""
        own = COLLECTIONS[short_name]
        smap, first = own.kind == "smap", max(first, seconds(own.first))
        starts = range(
            int(first // own.step * own.step), int(min(last + 1, self._end(own))), own.step
        )
        found = [
            Granule(own, start, edition)
            for start in starts
            if not (smap and any(a <= start < b for a, b in _OUTAGES))
            for edition in (self._editions.get(start, [0]) if smap else [0])
        ]
        return [each for each in found if not any(text in each.name for text in self.withheld)]

    def link(self, granule):
        return f"{self.url}/collections/{granule.collection.concept}/granules/{quote(granule.ur)}"

    def _end(self, own):
        end = (seconds(self.today) - own.lag) // own.step * own.step
        final = own.kind.startswith("imerg") and not own.run
        return min(end, seconds(self.final_end) + DAY) if final else end

    def _named(self, own, name):
        if not own or not (day := re.search(r"[._A](\d{8})(?:(?:-S|\.)(\d{4}))?", name)):
            return None
        start = seconds(f"{day[1]}T{day[2] or '0000'}")
        return next(
            (g for g in self.granules(own.short_name, start, start) if g.name == name), None
        )

    def _size(self, own):
        real = self.real_sizes or self.areas is None
        return own.real_size if real else files.room_for(own, self.areas)

    def _fault_for(self, request):
        address = f"{unquote(request.url)} {request.fields.get('dap4.ce', '')}"
        for planned in self._faults:
            fault, text, service, left = planned
            if left and service in (None, request.service) and text in address:
                planned[3] -= 1
                return fault
        if self._random and request.service in self._random[3]:
            rate, seed, faults, _ = self._random
            address += request.headers.get("range", "") + request.headers.get(
                "cmr-search-after", ""
            )
            self._tries[address] += 1
            dice = random.Random(f"{seed} {address} {self._tries[address]}")
            return dice.choice(faults) if dice.random() < rate else None
        return None

    def _answer(self, request):
        fault, service = request.fault, request.service
        if service == "unknown" or (request.origin == self.url) == (service == "signed"):
            return _error(404)
        if service in ("opendap", "files", "giovanni") and not fault:
            allowed = request.headers.get("authorization") == f"Bearer {TOKEN}"
            allowed |= not self.needs_token
            if not allowed and service == "giovanni":
                return _json(403, {"message": "Forbidden"})
            fault = None if allowed else "302"
        if fault == "302":
            return _Answer(302, headers={"Location": f"{self.url}/oauth/authorize?client_id=dummy"})
        if fault == "login-page":
            return _Answer(200, _LOGIN_PAGE, {"Content-Type": "text/html"})
        if fault == "403" and service != "opendap":
            step = {"resolution_url": f"{self.url}/approve_app?client_id=dummy"}
            return _json(403, {"error_description": "EULA Acceptance Failure", **step})
        if fault == "429":
            return _json(429, {"errors": ["Rate exceeded"]}, {"Retry-After": str(self.retry_after)})
        if fault and fault.isdigit():
            return _error(int(fault))
        try:
            return getattr(self, f"_{service.replace('-', '_')}")(request)
        except (files.RefusedError, KeyError, ValueError) as error:
            return _error(400, error)

    def _login(self, request):
        pair = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
        if (request.method, request.path) != ("POST", "/api/users/find_or_create_token"):
            return _error(404)
        if request.headers.get("authorization") != f"Basic {pair}":
            return _json(401, {"error": "invalid_credentials"})
        token = {"access_token": TOKEN, "token_type": "Bearer", "expiration_date": "12/31/2099"}
        return _json(200, token)

    def _login_page(self, request):
        return _Answer(401, b"HTTP Basic: Access denied.\n", {"Content-Type": "text/html"})

    def _cmr(self, request):
        if request.path != "/search/granules.umm_json":
            return _error(404)
        asked = {name.removesuffix("[]"): value for name, value in request.fields.items()}
        known = {"short_name", "version", "temporal", "bounding_box", "page_size", "sort_key"}
        if set(asked) - known or not 0 <= (size := int(asked.get("page_size", 10))) <= 2000:
            return _json(400, {"errors": ["A parameter was not recognized, or is out of range."]})
        first, last = asked.get("temporal", ",").split(",")
        west, south, east, north = map(
            float, asked.get("bounding_box", "-180,-90,180,90").split(",")
        )
        if not (-90 <= south <= north <= 90 and max(abs(west), abs(east)) <= 180):
            return _json(400, {"errors": ["The bounding box is not valid."]})
        own, found = COLLECTIONS.get(asked["short_name"]), []
        if own and asked.get("version", own.version) == own.version:
            left, low, right, high = files.extent(own)
            sides = (west <= right, east >= left)
            if south <= high and north >= low and (all(sides) if west <= east else any(sides)):
                period = (seconds(first) if first else -inf, seconds(last) if last else inf)
                found = self.granules(own.short_name, *period)
        if asked.get("sort_key", "").startswith("-"):
            found.reverse()
        skip = json.loads(request.headers.get("cmr-search-after", '["",0]'))[1]
        page = found[skip : skip + size]
        page = page[: len(page) // 2] if request.fault == "ends-early" else page
        headers = {"CMR-Hits": str(len(found))}
        if page:
            headers["CMR-Search-After"] = json.dumps([page[-1].name.lower(), skip + len(page)])
        items = [files.record(self, granule, self._size(own)) for granule in page]
        return _json(200, {"hits": len(found), "took": 42, "items": items}, headers)

    def _opendap(self, request):
        form = r"/collections/([^/]+)/granules/(.+?)\.(dap\.nc4|dap|dmr|dmr\.xml)"
        if not (match := re.fullmatch(form, request.path)):
            return _error(404)
        own = next((each for each in COLLECTIONS.values() if each.concept == match[1]), None)
        granule = self._named(own, match[2].rpartition(":")[2])
        if not granule or granule.ur != match[2]:
            return _error(404, "No such granule")
        wanted = files.parse(own, expression := request.fields.get("dap4.ce", ""))
        if request.fault == "wrong-shape":
            wanted = tuple((p, tuple(r[:-1] or r for r in ranges)) for p, ranges in wanted)
        if match[3] == "dap.nc4":
            url = f"{self.link(granule)}.dap.nc4?dap4.ce={quote(expression, safe='')}"
            body, kind = files.netcdf(granule, wanted, self.areas, url), "x-netcdf;ver=4"
        elif match[3] == "dap":
            checksums = request.fields.get("dap4.checksum") == "true"
            body, kind = files.dap(granule, wanted, self.areas, checksums), "vnd.opendap.dap4.data"
        else:
            body, kind = files.dmr(granule, wanted), "vnd.opendap.dap4.dataset-metadata+xml"
        return _Answer(200, body, {"Content-Type": f"application/{kind}"}, streamed=True)

    def _content(self, request):
        parts = request.path.split("/")
        if not (granule := self._named(COLLECTIONS.get(parts[2]), parts[-1])):
            return None, 0
        assert self.areas is not None, "a whole granule with values everywhere is too slow to make"
        body, size = files.whole(granule, self.areas), self._size(granule.collection)
        assert len(body) <= size
        return body, size

    def _files(self, request):
        # Made now: a client in this process may hold h5py's lock while it reads ranges.
        if not self._content(request)[0]:
            return _error(404)
        signed = (
            f"{self.other_url}/signed{request.path.removeprefix('/data')}?Signature={SIGNATURE}"
        )
        return _Answer(303, headers={"Location": signed})

    def _signed(self, request):
        if request.fields.get("Signature") != SIGNATURE:
            return _error(403)
        if "authorization" in request.headers:
            return _error(400, "Only one auth mechanism allowed")
        body, size = self._content(request)
        if not body:
            return _error(404)
        headers = {"Content-Type": "application/octet-stream", "Accept-Ranges": "bytes"}
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("range", ""))
        if not asked or request.fault == "no-range":
            return _Answer(200, body, headers, zeros=size - len(body))
        first, stop = int(asked[1]), min(int(asked[2] or size) + 1, size)
        if first >= stop:
            return _Answer(416, headers={"Content-Range": f"bytes */{size}"})
        headers["Content-Range"] = f"bytes {first}-{stop - 1}/{size}"
        return _Answer(206, part := body[first:stop], headers, zeros=stop - first - len(part))

    def _series(self):
        return {k: v for k, v in _SERIES.items() if self.giovanni_late or "HHL" not in k}

    def _variables(self, request):
        return _json(200, {"configured_variables": list(self._series())})

    def _giovanni(self, request):
        short_name, path = self._series()[request.fields["data"]]
        own, (lat, lon) = COLLECTIONS[short_name], json.loads(request.fields["location"])
        first, last = map(seconds, request.fields["time"].split("/"))
        last = min(last, self._end(own) - 1)
        if not (body := files.series(own, path, lat, lon, ceil(first), last, self.areas)):
            return _json(400, {"message": "The location is outside the data"})
        return _Answer(200, body, {"Content-Type": "text/csv"})


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        nasa = self.server.nasa
        with nasa._lock:
            nasa._sockets.add(self.connection)
            here = sum(s.getsockname() == self.server.server_address for s in nasa._sockets)
            nasa.most_connections = max(nasa.most_connections, here)
        try:
            with suppress(ConnectionError):
                super().handle()
        finally:
            with nasa._lock:
                nasa._sockets.discard(self.connection)

    def do_GET(self):
        nasa, parts = self.server.nasa, urlsplit(self.path)
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        request = Request(
            _SERVICES.get(parts.path.split("/")[1], "unknown"),
            f"http://127.0.0.1:{self.server.server_port}",
            self.command,
            self.path,
            {name: values[-1] for name, values in parse_qs(f"{parts.query}&{form}").items()},
            {name.lower(): value for name, value in self.headers.items()},
            time.monotonic(),
        )
        with nasa._lock:
            request.fault = nasa._fault_for(request)
            nasa.log.append(request)
            nasa._at_once += 1
            nasa.most_at_once = max(nasa.most_at_once, nasa._at_once)
        try:
            answer = None if request.fault in ("silence", "hang-up") else nasa._answer(request)
            # The delay includes the making of the answer, so that it is the same for all.
            wait = nasa.silence if request.fault == "silence" else nasa.delay
            nasa._closing.wait(max(0, request.time + wait - time.monotonic()))
        finally:
            with nasa._lock:
                nasa._at_once -= 1
        if answer:
            self._send(request, answer)
        else:
            self.close_connection = True

    do_POST = do_HEAD = do_GET

    def _send(self, request, answer):
        body, zeros, headers = answer.body, answer.zeros, dict(answer.headers)
        chunked = answer.streamed and request.fault not in ("cut", "cut-no-length")
        if chunked:
            headers["Transfer-Encoding"] = "chunked"
        elif request.fault == "cut-no-length":  # nothing but the content shows that it is cut
            headers["Connection"] = "close"
        else:
            headers["Content-Length"] = str(len(body) + zeros)
        if request.fault in ("cut", "cut-no-length"):
            body, zeros, self.close_connection = body[: len(body) * 2 // 3], 0, True
        if self.command == "HEAD":
            body, zeros, chunked = b"", 0, False
        request.status, request.bytes = answer.status, len(body) + zeros
        self.send_response(answer.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body) if chunked else body)
        for done in range(0, zeros, 2**20):
            self.wfile.write(bytes(min(2**20, zeros - done)))


class _Server(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, nasa):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.nasa = nasa
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()


@contextmanager
def serving(**settings):
    """Run a ``Nasa``, and point this process and its children at it, with a dummy token."""
    nasa = Nasa(**settings)
    servers = [_Server(nasa), _Server(nasa)]
    nasa.url, nasa.other_url = (f"http://127.0.0.1:{each.server_port}" for each in servers)
    try:
        with tempfile.NamedTemporaryFile() as netrc, mock.patch.dict(os.environ):
            for name in list(os.environ):
                if name.lower().endswith("_proxy") or name.startswith("EARTHDATA_"):
                    del os.environ[name]
            os.environ.update(SMGRID_CMR_URL=nasa.url, EARTHDATA_TOKEN=TOKEN, NETRC=netrc.name)
            yield nasa
    finally:
        nasa._closing.set()
        for server in servers:
            server.shutdown()
            server.server_close()
        with nasa._lock:
            for connection in nasa._sockets:
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
