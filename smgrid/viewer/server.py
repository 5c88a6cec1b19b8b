"""``view``: serve one product and the page's own files, to this machine alone."""

import asyncio
import json
import sys
import tempfile
import threading
import webbrowser
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler, StaticFileHandler

from smgrid.core.errors import SmgridError, TransientError, option, spelled
from smgrid.core.options import check_number
from smgrid.ingestion.inputs import CubeLike
from smgrid.viewer.scene import Scene
from smgrid.writers.csv import write_csv

_ADDRESS, _USUAL_PORT = "127.0.0.1", 8765
_HOSTS = (_ADDRESS, "localhost")  # with any port, as a tunnel may change it
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Viewer:
    """A page that is served. It has ``url``, ``wait()`` and ``close()``, and suits ``with``."""

    def __init__(self, opened: Callable[[], Scene], port: int | None) -> None:
        self._opened, self._scene = opened, opened()
        try:
            sockets = bind_sockets(_USUAL_PORT if port is None else port, _ADDRESS)
        except OSError as error:
            if port is not None:
                raise SmgridError(
                    f"Port {port} cannot be used: {error.strerror}. Give another {option('port')}."
                ) from error
            sockets = bind_sockets(0, _ADDRESS)
        self.url = f"http://{_ADDRESS}:{sockets[0].getsockname()[1]}/"
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run, args=(sockets,), daemon=True)
        self._thread.start()

    def wait(self) -> None:
        """Serve until Ctrl-C, and then close."""
        try:
            while self._thread.is_alive():
                self._thread.join(0.5)  # on Windows, Ctrl-C does not end a longer wait
        except KeyboardInterrupt:
            pass
        finally:
            self.close()

    def close(self) -> None:
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()
            self._loop.close()
            self._scene.close()

    def __enter__(self) -> "Viewer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"smgrid viewer at {self.url}"

    def _run(self, sockets: list) -> None:
        async def serve() -> None:
            files = {"path": Path(__file__).with_name("static"), "default_filename": "index.html"}
            routes: list = [(r"/api/(\w+)", _Api, {"ask": self._ask}), (r"/(.*)", _Files, files)]
            server = HTTPServer(Application(routes, log_function=lambda _: None))
            server.add_sockets(sockets)
            await self._stop.wait()
            server.stop()
            await server.close_all_connections()
            await self._loop.shutdown_default_executor()

        self._loop.run_until_complete(serve())

    def _ask(self, question: Callable[[Scene], Any], afresh: bool) -> tuple[Any, str]:
        """The answer, and the edition of the product that gave it. A product may be rewritten."""
        if not afresh and self._scene.is_current():
            try:
                return question(self._scene), self._scene.edition
            except TransientError:
                pass
        if (scene := self._opened()).edition != self._scene.edition:
            self._scene, earlier = scene, self._scene
            earlier.close()
        return question(self._scene), self._scene.edition


class _Guarded(RequestHandler):
    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        # Another site can point its own name at this address, and would then be let in.
        if self.request.host_name not in _HOSTS or "Host" not in self.request.headers:
            raise HTTPError(403)

    def log_exception(self, kind: Any, error: Any, trace: Any) -> None:
        if not isinstance(error, HTTPError):
            super().log_exception(kind, error, trace)


class _Files(_Guarded, StaticFileHandler):
    def get_content_type(self) -> str:
        """Windows takes types from its registry, where that of scripts is often wrong."""
        known = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}
        return known.get(Path(self.absolute_path or "").suffix, "text/plain") + "; charset=utf-8"


class _Api(_Guarded):
    def initialize(self, ask: Callable) -> None:
        self._ask = ask

    async def get(self, topic: str) -> None:
        name, place = (self.get_argument(key, "", strip=False) for key in ("variable", "place"))
        slot = self.get_argument("slot", "0")
        questions: dict[str, Callable[[Scene], Any]] = {
            "product": Scene.description,
            "outlines": Scene.outlines,
            "scale": lambda scene: scene.scale(name),
            "map": lambda scene: scene.map(name, int(slot) if slot.isdecimal() else -1).tobytes(),
            "progress": lambda scene: scene.progress(name),
            "series": lambda scene: scene.series(scene.pixel(place), name),
            "csv": lambda scene: _csv(scene.table(scene.pixel(place), name)),
        }
        if topic not in questions:
            raise HTTPError(404)
        try:
            answer, edition = await asyncio.to_thread(
                self._ask, questions[topic], topic == "product"
            )
            self.set_header("Smgrid-Edition", edition)
        except SmgridError as error:
            # A click on the sea is no fault, and a browser would log another status as one.
            answer = {"error": spelled(error.text)}
        if not isinstance(answer, bytes):
            self.set_header("Content-Type", "application/json")
            answer = json.dumps(_plain(answer), separators=(",", ":"))
        elif topic == "csv":
            self.set_header("Content-Type", "text/csv; charset=utf-8")
            self.set_header("Content-Disposition", 'attachment; filename="series.csv"')
        else:
            self.set_header("Content-Type", "application/octet-stream")
        self.write(answer)


def _plain(value: Any) -> Any:
    """As JSON can hold it, with null for NaN."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.ndarray | np.generic | float):
        array = np.asarray(value)
        return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]
    return value


def _csv(frame: Any) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        write_csv(frame, path := Path(folder, "series.csv"))
        return path.read_bytes()


def view(
    product: CubeLike,
    *,
    overlay: CubeLike | Sequence[CubeLike] | None = None,
    cube: CubeLike | None = None,
    port: int | None = None,
    browser: bool = True,
    wait: bool | None = None,
) -> Viewer:
    """Show a product in the browser: a map through time, and the series of any place.

    The page is served on 127.0.0.1, and needs no network. See docs/viewer.md.

    Parameters
    ----------
    product
        A Dataset, a path or a table: a cube or a product, on a grid or on points.
    overlay
        Stations or another product, or a list of them, to show with it.
    cube
        For the rain and the retrievals. The default is the cube that the product was made from.
    port
        The default is 8765, or any free port if that is taken. 0 means any free port.
    browser
        Open the page in the default browser.
    wait
        Serve until Ctrl-C. The default is to wait in a script, and not in a notebook or a prompt.

    Returns
    -------
    Viewer
        With the page's ``url``. Unless it has waited, it serves until its ``close()``.

    Raises
    ------
    SmgridError
        If an input cannot be opened or has no series, or the port cannot be used.

    Examples
    --------
    >>> with smgrid.view(smgrid.sample(), browser=False, wait=False) as viewer:
    ...     viewer.url.startswith("http://127.0.0.1:")
    True
    """
    if port is not None:
        check_number("port", port, whole=True, least=0, most=65_535)
    others = [*overlay] if isinstance(overlay, list | tuple) else [overlay] * (overlay is not None)
    overlays = Scene.open_overlays(others)
    viewer = Viewer(lambda: Scene(product, overlays, cube), port)
    if browser:
        # In a thread, as a browser in the terminal would not return.
        threading.Thread(target=webbrowser.open, args=(viewer.url,), daemon=True).start()
    if wait or (wait is None and not hasattr(sys, "ps1") and "ipykernel" not in sys.modules):
        print(f"The page is at {viewer.url} until you press Ctrl-C.", flush=True)
        viewer.wait()
    return viewer
