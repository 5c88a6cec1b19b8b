"""Login, retries, and words for what went wrong.

The text of a network error or of a server's answer is never shown: it can hold a signed URL.
"""

import logging
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from smgrid.core.errors import SmgridError
from smgrid.core.extras import require

PAUSES = (1.0, 4.0, 15.0, 45.0)  # seconds before each further try
TIMEOUT = (15.0, 120.0)  # seconds to connect, and between bytes
_HOW_TO_LOG_IN = (
    "Set EARTHDATA_TOKEN, or EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or put "
    "urs.earthdata.nasa.gov in ~/.netrc."
)
T = TypeVar("T")


class Failure(Exception):
    """A request failed, in words that are safe to print."""


class TransientFailure(Failure):
    """Another try may succeed."""


class AccessRefused(Failure):
    """The server does not accept this user, so other files would fare no better."""


def earthaccess() -> Any:
    return require("earthaccess", "download")


def anonymous() -> Any:
    # Not earthaccess.login(): it also probes the cloud metadata address, with the user's token.
    return earthaccess().Auth()


def log_in() -> Any:
    """An earthaccess login from the environment, from .netrc, or by asking on a terminal."""
    errors, auth = earthaccess().exceptions, anonymous()
    logging.getLogger("earthaccess.auth").disabled = True  # it logs the server's answer
    for strategy in ("environment", "netrc", *(["interactive"] if sys.stdin.isatty() else [])):
        if strategy == "environment" and os.environ.get("EARTHDATA_TOKEN") == "":
            del os.environ["EARTHDATA_TOKEN"]  # or it would be used in place of a password
        try:
            with_retries(lambda: auth.login(strategy=strategy))  # noqa: B023
        except errors.LoginStrategyUnavailable:
            continue
        except errors.LoginAttemptFailure:
            raise SmgridError(
                f"Earthdata Login did not accept the user name and password ({strategy}). "
                "Check them, or try again later."
            ) from None
        except Failure as failure:
            raise SmgridError(f"Cannot log in to Earthdata: {failure}. Try again later.") from None
        if auth.authenticated:
            return auth
    raise SmgridError(f"Downloads need a free NASA Earthdata Login. {_HOW_TO_LOG_IN}")


def with_retries(attempt: Callable[[], T], stop: threading.Event | None = None) -> T:
    """The result of the first attempt that does not fail transiently."""
    stop = stop or threading.Event()
    for pause in PAUSES:
        try:
            return _explained(attempt)
        except TransientFailure:
            if stop.wait(pause):
                raise
    try:
        return _explained(attempt)
    except TransientFailure as failure:
        raise TransientFailure(f"{failure} ({len(PAUSES) + 1} tries)") from None


def _explained(attempt: Callable[[], T]) -> T:
    errors = require("requests", "download").exceptions
    try:
        return attempt()
    except errors.SSLError:
        raise TransientFailure("no secure connection could be made") from None
    except errors.Timeout:
        raise TransientFailure("the server did not answer in time") from None
    except errors.TooManyRedirects:
        raise AccessRefused("the server keeps asking for a login") from None
    except errors.InvalidHeader:
        raise AccessRefused("the token holds characters that a token cannot") from None
    except errors.JSONDecodeError:
        raise TransientFailure("the server's answer was garbled") from None
    except errors.RequestException:
        raise TransientFailure("the connection failed or broke") from None


def check(response: Any, **_: Any) -> None:
    status = response.status_code
    if status in (401, 403):
        raise AccessRefused(f"the server refused access (HTTP {status})")
    if status >= 400:
        transient = status in (408, 429) or status >= 500
        raise (TransientFailure if transient else Failure)(f"the server answered HTTP {status}")
