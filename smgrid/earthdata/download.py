"""``download``: granules from NASA, whole or cut. ``check_earthdata`` tries the services."""

import platform
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from smgrid.core.errors import SmgridError
from smgrid.core.paths import Location
from smgrid.core.version import __version__
from smgrid.earthdata import giovanni
from smgrid.earthdata.catalogue import COLLECTIONS, RemoteFile, first_listed
from smgrid.earthdata.network import AccessRefused, Client, Failure, token_in_environment
from smgrid.earthdata.plan import Plan, make_plan
from smgrid.earthdata.subsets import SMAP_GRIDS, Subset, subsets_of
from smgrid.earthdata.transfers import RangeReader, subset_of
from smgrid.grids.box import Box
from smgrid.grids.slots import Moment, parse_period
from smgrid.readers.area import parse_area

_AMES = Box(-93.62, 42.03, -93.62, 42.03)


def download(
    products: str | Sequence[str],
    folder: Location,
    *,
    start: Moment | int,
    end: Moment | int,
    bbox: str | Sequence[float] | None = None,
    points: Any = None,
    region: Any = None,
    subset: bool = False,
    dry_run: bool = False,
    retrieval_inputs: bool = False,
    overwrite: bool = False,
) -> list[Path] | Plan:
    """Fetch SMAP, IMERG and other granules from NASA Earthdata, whole or cut to a place.

    It needs an Earthdata Login, such as ``EARTHDATA_TOKEN``. The same call again fetches only what
    is missing. It has been tested against a stand-in, and has not met NASA's live services.

    Parameters
    ----------
    products
        Names such as ``"smap"``, ``"imerg"``, ``"imerg-daily"``, ``"nldas"`` and ``"merra2"``.
        Where IMERG's Final run has ended, its Late run goes on, with a warning.
    folder
        A local folder.
    start, end
        ISO dates or times in UTC. A day, month or year is taken whole.
    bbox
        ``"conus"``, or west, south, east and north in degrees.
    points
        A list of ``(lat, lon)``, or a table of sites. It implies ``subset``.
    region
        A GeoJSON file, shapefile, GeoPackage or GeoDataFrame. It implies ``subset``.
    subset
        Fetch only the place's cells, and only the variables that smgrid reads.
    dry_run
        Fetch nothing, and give the plan. That needs no login.
    retrieval_inputs
        In SMAP's subsets, also keep brightness temperature and the retrieval's other inputs.
    overwrite
        Fetch again the files in the folder that are damaged.

    Returns
    -------
    list of Path, or Plan
        All the files, with those that were there already. With ``dry_run``, a plan that prints
        itself, has ``requests``, ``bytes`` and ``seconds``, and is carried out by its ``fetch()``.

    Examples
    --------
    >>> july = {"start": "2020-07-01", "end": "2020-07-02", "points": [(42.03, -93.62)]}
    >>> smgrid.download("smap", "granules", dry_run=True, **july).requests
    2
    >>> files = smgrid.download(["smap", "imerg"], "granules", **july)
    """
    area = parse_area(bbox, points, region)
    first, last = parse_period("start", str(start))[0], parse_period("end", str(end))[1]
    if first > last:
        raise SmgridError(f"The start, {start}, is after the end, {end}.")
    plan = make_plan(
        [products] if isinstance(products, str) else list(products),
        folder,
        area,
        first,
        last,
        subset=subset or points is not None or region is not None,
        retrieval_inputs=bool(retrieval_inputs),
        overwrite=overwrite,
    )
    return plan if dry_run else plan.fetch()


def check_earthdata() -> dict[str, str]:
    """Make one tiny request to each of NASA's services that smgrid uses.

    Returns
    -------
    dict
        By service, ``"ok"``, or ``"FAILED"`` with the reason, or ``"not tried"``. ``"versions"``
        names smgrid's and Python's. None of it is secret, so it can be sent with a bug report.

    Examples
    --------
    >>> smgrid.check_earthdata()["catalogue, smap"]
    'ok'
    """
    outcomes = {"versions": f"smgrid {__version__}, Python {platform.python_version()}"}

    def tried(service: str, attempt: Callable[[], Any] | None) -> Any:
        outcomes[service] = "ok" if attempt else "not tried"
        try:
            return attempt and (attempt() or True)
        except AccessRefused as refusal:
            outcomes[service] = f"FAILED: {refusal}. {refusal.remedy}"
        except (Failure, SmgridError) as failure:
            outcomes[service] = f"FAILED: {failure}"

    with Client(retries=False) as client:
        names = ("smap", "imerg", "nldas", "merra2")
        files = {
            name: tried(f"catalogue, {name}", partial(_a_granule, client, name)) for name in names
        }
        logged_in = tried("login", client.log_in)
        if logged_in and token_in_environment():
            outcomes["login"] = "not tried, as EARTHDATA_TOKEN is set"
        requests: list[tuple[str, str, Callable[..., Any]]] = [
            *(("OPeNDAP", name, subset_of) for name in names),
            ("file host", "smap", lambda client, file, _: RangeReader(client, file.url)),
            ("Giovanni", "imerg", _a_series),
        ]
        for service, name, ask in requests:
            (subset,) = subsets_of(name, _AMES, SMAP_GRIDS["smap"], False)
            possible = logged_in and files[name]
            tried(
                f"{service}, {name}",
                partial(ask, client, files[name], subset) if possible else None,
            )
    return outcomes


def _a_granule(client: Client, product: str) -> RemoteFile:
    since_smap = parse_period("start", "2015-04-01")[0], time.time()
    if (file := first_listed(client, COLLECTIONS[product], since_smap)) is None:
        raise Failure(f"it lists no granule of {COLLECTIONS[product].title}")
    return file


def _a_series(client: Client, file: RemoteFile, subset: Subset) -> None:
    if file.span is None:
        raise Failure("the catalogue gives no time to ask for")
    cell = subset.window.rows.start, subset.window.cols.start
    giovanni.Series(COLLECTIONS["imerg"], subset, (cell,), file.span).rates(client)
