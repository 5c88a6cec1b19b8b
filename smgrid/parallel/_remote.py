"""A scheduler that someone else has started."""

import asyncio
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
from dask.utils import parse_timedelta
from distributed import Client, Security
from distributed.comm import connect

from smgrid.core._errors import SmgridError
from smgrid.parallel._watch import watched

_PATIENCE, _DASK_PATIENCE = "10s", "30s"


@contextmanager
def at_address(address: str) -> Iterator[Client]:
    configured = dask.config.get("distributed.comm.timeouts.connect")
    seconds = parse_timedelta(_PATIENCE if configured == _DASK_PATIENCE else configured)
    # Asked apart, as a client keeps its time limit for later, when the scheduler may be busy.
    # A thread, as a notebook's own has an event loop already.
    pool = ThreadPoolExecutor(1)
    try:
        if pool.submit(asyncio.run, _identity(address, seconds)).result() != "Scheduler":
            raise ValueError("not a scheduler")
        client = Client(address)
    except Exception as error:  # another kind of server can cause any
        raise SmgridError(f"No Dask scheduler answers at {address}. {_remedy(address)}") from error
    finally:
        pool.shutdown(wait=False)
    with client, watched(client, address, f"The scheduler at {address} has no workers"):
        yield client


async def _identity(address: str, seconds: float) -> str:
    async with asyncio.timeout(seconds):
        comm = await connect(address, seconds, **Security().get_connection_args("client"))
        try:
            await comm.write({"op": "identity", "reply": True})
            return (await comm.read())["type"]
        finally:
            comm.abort()


def _remedy(address: str) -> str:
    if address.startswith("tls://"):
        return "Check the address, and the certificates in Dask's distributed.comm.tls settings."
    return "Check that it runs, the address, and whether it needs tls://."
