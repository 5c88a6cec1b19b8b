"""Requests to NASA's services: their addresses, the login, retries, and what went wrong.

The text of a network error or of a server's answer is never shown, as it can hold a signed URL.
"""

import getpass
import netrc
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import urljoin, urlsplit

import requests

from smgrid.core.errors import SmgridError
from smgrid.core.version import __version__

CONNECTIONS = 5
PAUSES = (1.0, 4.0, 15.0, 45.0)  # seconds before each further try
TIMEOUT = (15.0, 180.0)  # seconds to connect, and between bytes; OPeNDAP itself gives up at 150
# Where there is no other cheap way, even an answer that looks final is worth asking for again.
INSIST = (400, 400, 404, 404)

_SERVICES = {
    "catalogue": "https://cmr.earthdata.nasa.gov",
    "login": "https://urs.earthdata.nasa.gov",
    "opendap": "https://opendap.earthdata.nasa.gov",
    "giovanni": "https://api.giovanni.earthdata.nasa.gov",
}
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_MOST_REDIRECTS = 8
_LONGEST_WAIT = 900.0  # seconds, whatever Retry-After says
_LOG_IN_AGAIN = (
    "NASA did not accept your login. If you set EARTHDATA_TOKEN, it may have expired: make a new "
    "token at urs.earthdata.nasa.gov, under Generate Token."
)
_APPROVE = (
    "Your Earthdata account has not approved this archive. Log in at urs.earthdata.nasa.gov, and "
    "under Applications, Authorized Apps, approve it and accept its licence. For IMERG, NLDAS and "
    "MERRA-2 that is NASA GESDISC DATA ARCHIVE. If it is approved, check that your token has not "
    "expired."
)
T = TypeVar("T")


class Failure(Exception):
    """A request failed. The message is safe to print."""

    def __init__(self, reason: str, status: int = 0) -> None:
        super().__init__(reason)
        self.status = status


class TransientFailure(Failure):
    """Another try may succeed."""


class AccessRefused(Failure):
    """The server does not accept this user, so other requests would fail too."""

    @property
    def remedy(self) -> str:
        return _APPROVE if self.status == 403 else _LOG_IN_AGAIN


class Stopped(Exception):
    """The download was stopped, by the user or by another request's failure."""


def catalogue_url() -> str:
    """Where granules are searched for. ``SMGRID_CMR_URL`` replaces NASA's catalogue."""
    given = os.environ.get("SMGRID_CMR_URL", "").strip().rstrip("/") or _SERVICES["catalogue"]
    if not is_secure(given):
        raise SmgridError("SMGRID_CMR_URL must begin with https://, or with http://127.0.0.1.")
    base = given.removesuffix("/granules.umm_json").removesuffix("/search")
    return f"{base}/search/granules.umm_json"


def address_of(service: str) -> str:
    """A catalogue on this machine stands in for every service, so that a test never meets NASA."""
    catalogue = catalogue_url()
    return origin(catalogue) if _is_loopback(catalogue) else _SERVICES[service]


def origin(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}".lower()


def is_secure(url: str) -> bool:
    """HTTPS, or plain HTTP on this machine."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return False
    plain = "@" not in parts.netloc and "\\" not in parts.netloc  # parsers disagree on these
    return plain and (parts.scheme == "https" or (parts.scheme == "http" and _is_loopback(url)))


def may_have_token(url: str) -> bool:
    """Only NASA's hosts over HTTPS, and a catalogue on this machine."""
    if not is_secure(url):
        return False
    if _is_loopback(url):
        return origin(url) == origin(catalogue_url())
    return (urlsplit(url).hostname or "").endswith(".nasa.gov")


def token_in_environment() -> str:
    return os.environ.get("EARTHDATA_TOKEN", "").strip()


def _is_loopback(url: str) -> bool:
    return urlsplit(url).hostname in _LOOPBACK


class Client:
    """Shared by threads. It never has more than ``CONNECTIONS`` requests open."""

    def __init__(self, retries: bool = True) -> None:
        self.stop = threading.Event()
        self._pauses = PAUSES if retries else ()
        self._token = ""
        self._turns = threading.BoundedSemaphore(CONNECTIONS)
        self._idle: list[requests.Session] = []
        self._quiet_until = 0.0
        self._has_served: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop.set()
        while self._idle:
            self._idle.pop().close()

    def log_in(self) -> None:
        """With ``EARTHDATA_TOKEN``, or else a name and password that are exchanged for a token."""
        token = token_in_environment() or self._token_for_password()
        if not re.fullmatch(r"[!-~]+", token):
            raise SmgridError("The Earthdata token holds characters that a token cannot.")
        self._token = token

    def _token_for_password(self) -> str:
        url = f"{address_of('login')}/api/users/find_or_create_token"
        name, password, where = _credentials(urlsplit(url).hostname or "")

        def ask() -> str:
            with self.open(url, data={}, password=(name, password)) as answer:
                try:
                    return str(answer.json()["access_token"])
                except (ValueError, KeyError, TypeError):
                    raise TransientFailure("its answer held no token") from None

        try:
            return self.with_retries(ask)
        except AccessRefused:
            raise SmgridError(
                f"Earthdata Login did not accept the user name and password ({where}). "
                "Check them, or try again later."
            ) from None
        except Failure as failure:
            raise SmgridError(f"Cannot log in to Earthdata: {failure}. Try again later.") from None

    def with_retries(
        self, attempt: Callable[[], T], most_tries: int | None = None, again: Sequence[int] = (400,)
    ) -> T:
        """The result of the first attempt that does not fail transiently.

        Each HTTP status in ``again`` earns one more try. 400 is a bad request, but is also how
        OPeNDAP and the file store say that they ran out of time.
        """
        pauses = self._pauses if most_tries is None else self._pauses[: most_tries - 1]
        spare = list(again)
        for pause in pauses:
            try:
                return attempt()
            except TransientFailure:
                pass
            except Failure as failure:
                if failure.status not in spare:
                    raise
                spare.remove(failure.status)
            if self.stop.wait(pause):
                raise Stopped
        try:
            return attempt()
        except TransientFailure as failure:
            tries = f" ({len(pauses) + 1} tries)" if pauses else ""
            raise TransientFailure(f"{failure}{tries}", failure.status) from None

    @contextmanager
    def open(
        self,
        url: str,
        *,
        params: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
        data: Mapping[str, str] | None = None,
        password: tuple[str, str] | None = None,
        anonymous: bool = False,
    ) -> Iterator[requests.Response]:
        """A successful answer, whose body is still to be read. With ``data`` it is a POST."""
        with self._turns, _explained():
            if self.stop.wait(max(self._quiet_until - time.monotonic(), 0)):
                raise Stopped
            session = self._session()
            try:
                for _ in range(_MOST_REDIRECTS):
                    if not is_secure(url):
                        raise Failure("the server pointed to an address that is not HTTPS")
                    token = self._token if may_have_token(url) and not anonymous else ""
                    with session.request(
                        "GET" if data is None else "POST",
                        url,
                        params=params,
                        data=data,
                        headers=headers,
                        auth=password or _Bearer(token),
                        stream=True,
                        timeout=TIMEOUT,
                        allow_redirects=False,  # so that each address is checked for the token
                    ) as answer:
                        if not answer.is_redirect:
                            self._check(answer, bool(token or password))
                            yield answer
                            return
                    url, params, password = urljoin(url, answer.headers["Location"]), None, None
                    if _is_login(url):
                        raise AccessRefused("the server asked for a login", answer.status_code)
                    data = data if answer.status_code in (307, 308) else None
                    anonymous = anonymous or "signature=" in url.lower()  # it needs no token
                raise AccessRefused("the server keeps redirecting")
            finally:
                self._idle.append(session)

    def chunks(self, answer: requests.Response) -> Iterator[bytes]:
        for chunk in answer.iter_content(2**18):
            if self.stop.is_set():
                raise Stopped
            yield chunk

    def _session(self) -> requests.Session:
        """Each keeps its connections and cookies. One thread uses it at a time."""
        with suppress(IndexError):
            return self._idle.pop()
        session = requests.Session()
        session.headers.update({"Client-Id": "smgrid", "User-Agent": f"smgrid/{__version__}"})
        return session

    def _check(self, answer: requests.Response, logged_in: bool) -> None:
        status, host = answer.status_code, origin(answer.url)
        kind: type[Failure]
        if status in (401, 403):
            # A signed address that has expired is refused too, and a new one can be had.
            expired = status == 403 and "signature=" in answer.url.lower()
            kind = TransientFailure if expired else AccessRefused
            raise kind(f"the server refused access (HTTP {status})", status)
        if status >= 300:
            wait = min(_seconds_to_wait(answer.headers.get("Retry-After", "")), _LONGEST_WAIT)
            self._quiet_until = max(self._quiet_until, time.monotonic() + wait)
            transient = status in (408, 429) or (status >= 500 and status != 501)
            kind = TransientFailure if transient else Failure
            raise kind(f"the server answered HTTP {status}", status)
        if "html" in answer.headers.get("Content-Type", ""):
            is_login_page = bool(self._token or logged_in) and host not in self._has_served
            kind = AccessRefused if is_login_page else TransientFailure
            raise kind("the server sent a web page, such as a login page, in place of the data")
        if self._token:
            self._has_served.add(host)


class _Bearer(requests.auth.AuthBase):
    """Given with every request, or else requests would take a password from .netrc."""

    def __init__(self, token: str) -> None:
        self._token = token

    def __call__(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        if self._token:
            request.headers["Authorization"] = f"Bearer {self._token}"
        return request


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except requests.exceptions.SSLError:
        raise TransientFailure("no secure connection could be made") from None
    except requests.exceptions.Timeout:
        raise TransientFailure("the server did not answer in time") from None
    except requests.exceptions.RequestException:
        raise TransientFailure("the connection failed or broke") from None


def _is_login(url: str) -> bool:
    return origin(url) == _SERVICES["login"] or bool(
        re.search(r"/(oauth|login)(/|$)", urlsplit(url).path)
    )


def _seconds_to_wait(retry_after: str) -> float:
    with suppress(ValueError):
        return max(0.0, float(retry_after))
    with suppress(ValueError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0.0


def _credentials(host: str) -> tuple[str, str, str]:
    """The user's name and password, and where they were found."""
    name, password = (os.environ.get(f"EARTHDATA_{key}") for key in ("USERNAME", "PASSWORD"))
    if name and password:
        return name, password, "environment"
    given = os.environ.get("NETRC")
    for path in [Path(given)] if given else [Path.home() / ".netrc", Path.home() / "_netrc"]:
        try:
            entry = netrc.netrc(path).hosts.get(host)
        except OSError:
            continue
        except (netrc.NetrcParseError, ValueError):
            raise SmgridError(f"{path} is not laid out as a .netrc file.") from None
        if entry:
            return entry[0], entry[2] or "", "netrc"
    if sys.stdin and sys.stdin.isatty():
        return input("Earthdata user name: "), getpass.getpass("Password: "), "as typed"
    raise SmgridError(
        "Downloads need a free NASA Earthdata Login. Set EARTHDATA_TOKEN, or EARTHDATA_USERNAME "
        "and EARTHDATA_PASSWORD, or put urs.earthdata.nasa.gov in ~/.netrc (or ~/_netrc)."
    )
