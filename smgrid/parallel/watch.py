"""Watch workers that run elsewhere: that there are some, and that they run this smgrid."""

import asyncio
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

from distributed import Client, Future, WorkerPlugin

from smgrid.core.errors import SmgridError
from smgrid.core.version import __version__

_SECONDS = 0.5


def notice(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextmanager
def watched(
    client: Client, label: str, waiting: str, check: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Print ``waiting`` if there are no workers. Call ``check`` often; its error ends the block."""
    topic = f"smgrid-version-{client.id}"
    failures: list[SmgridError] = []
    over, had_workers = threading.Event(), True

    def look() -> None:
        nonlocal had_workers
        for _, (worker, version) in _ask(client, "events", topic=topic):
            raise _mismatch(label, f"worker {worker}", version)
        check()
        has_workers = bool(_ask(client, "ncores"))
        if had_workers and not has_workers:
            notice(f"{waiting}. Waiting for one; Ctrl-C stops.")
        had_workers = has_workers

    def watch() -> None:
        while not over.wait(_SECONDS):
            try:
                if failures:  # wakes the caller, whatever it waits for
                    client.cancel([Future(key, client) for key in list(client.futures)])
                else:
                    look()
            except SmgridError as error:
                failures.append(error)
            except Exception:  # a lost scheduler reaches the caller through its tasks
                continue

    installed, plugin = _version_check(client.id, topic)
    if (version := client.run_on_scheduler(installed)) != __version__:
        raise _mismatch(label, "the scheduler", version)
    try:
        client.register_plugin(plugin, name=topic)
        look()
        threading.Thread(target=watch, name="smgrid-watch", daemon=True).start()
        yield
    except BaseException as error:
        if failures and not isinstance(error, KeyboardInterrupt | SystemExit):
            raise failures[0] from None
        raise
    finally:
        over.set()
        with suppress(Exception):
            if client.status == "running":
                client.sync(
                    client.scheduler.unregister_worker_plugin, name=topic, callback_timeout=2
                )


def _ask(client: Client, question: str, **arguments: str) -> list:
    return client.sync(getattr(client.scheduler, question), **arguments)


def _version_check(client_id: str, topic: str) -> tuple[Callable[[], str | None], WorkerPlugin]:
    """Local definitions are sent with their code, so they run where smgrid is not installed."""
    needed = __version__

    def installed() -> str | None:
        try:
            return import_module("smgrid").__version__
        except (ImportError, AttributeError):
            return None

    class VersionCheck(WorkerPlugin):
        """Reports a wrong worker. One that joins later takes no task while our client lives."""

        async def setup(self, worker):  # type: ignore[no-untyped-def]
            if (version := installed()) == needed:
                return
            await worker.scheduler.log_event(topic=topic, msg=[worker.address, version])
            # Dask would ignore an error. Heartbeats and tasks begin once this returns.
            while not worker.periodic_callbacks["heartbeat"].is_running():
                history = await worker.scheduler.events(topic=client_id)
                if not history or any(e.get("action") == "remove-client" for _, e in history):
                    return
                await asyncio.sleep(1)

    return installed, VersionCheck()


def _mismatch(label: str, who: str, version: str | None) -> SmgridError:
    has = f"smgrid {version}" if version else "no smgrid"
    return SmgridError(
        f"{label}: {who} has {has}. Install smgrid {__version__} there, as here, and restart it."
    )
