import socket

import pytest

from nasa import serving
from smgrid.earthdata import network

AROUND_AMES = (-94, 41.8, -93.2, 42.4)


@pytest.fixture(autouse=True)
def _only_this_machine(monkeypatch):
    """No pauses between tries, and a test fails if it looks up any other host."""
    strays, resolve = [], socket.getaddrinfo

    def only_loopback(host, *args, **kwargs):
        if host != "127.0.0.1":
            strays.append(host)
            raise OSError("not the test's server")
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    monkeypatch.setattr(network, "PAUSES", (0,) * len(network.PAUSES))
    yield
    assert not strays


@pytest.fixture
def nasa():
    with serving(areas=[AROUND_AMES]) as running:
        yield running
