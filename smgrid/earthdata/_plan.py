"""What a download would fetch, and whether there is room for it."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from smgrid.core._errors import SmgridError
from smgrid.core._locations import is_remote, locate
from smgrid.earthdata._collections import choose
from smgrid.earthdata._fetch import looks_whole
from smgrid.earthdata._search import RemoteFile, search
from smgrid.grids._box import parse_box
from smgrid.grids._slots import parse_period


@dataclass(frozen=True)
class Plan:
    folder: Path
    wanted: list[RemoteFile]
    lines: list[tuple[str, str]]

    def check_room(self) -> None:
        nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        free = shutil.disk_usage(nearest).free
        if sum(file.size or 0 for file in self.wanted) > free:
            raise SmgridError(
                f"{self.folder} has {_bytes(free)} free, too little for {amount(self.wanted)}. "
                "Choose a shorter period or another folder."
            )


def make_plan(
    products: list[str], output: str, *, bbox: str | None, start: str, end: str, overwrite: bool
) -> Plan:
    collections, box, folder = choose(products), parse_box(bbox), _folder(output)
    first, last = parse_period("start", start)[0], parse_period("end", end)[1]
    if first > last:
        raise SmgridError(f"The start, {start}, is after the end, {end}.")

    wanted, lines = [], []
    for name, collection in collections.items():
        title = f"{collection.short_name} version {collection.version}"
        if not (files := search(collection, box, first, last)):
            raise SmgridError(
                f"NASA lists no {name} files ({title}) from {start} to {end}"
                f"{f' in the box {box}' if box else ''}. "
                + (collection.note or "Check the period and the box; or the version is retired.")
            )
        missing = [file for file in files if not looks_whole(file, folder / file.name)]
        in_the_way = [file.name for file in missing if os.path.lexists(folder / file.name)]
        if in_the_way and not overwrite:
            raise SmgridError(
                f"{len(in_the_way):,} file(s) in {output} are cut short or differ from NASA's, "
                f"such as {in_the_way[0]}. Add --overwrite to fetch those again."
            )
        had = len(files) - len(missing)
        lines.append((name, f"{title}: {amount(missing)} to fetch, {had:,} already here"))
        wanted += missing
    return Plan(folder, wanted, [*lines, ("total", amount(wanted))])


def _folder(output: str) -> Path:
    if is_remote(output):
        raise SmgridError("Downloads go to a local folder, not to a URL.")
    folder = Path(locate(output)[1])
    if folder.exists() and not folder.is_dir():
        raise SmgridError(f"{output} is a file. Give -o a folder.")
    return folder


def amount(files: list[RemoteFile]) -> str:
    size = _bytes(sum(file.size or 0 for file in files))
    if unknown := sum(file.size is None for file in files):
        size = (
            "size unknown" if unknown == len(files) else f"{size} and {unknown:,} of unknown size"
        )
    return f"{len(files):,} file(s), {size}"


def _bytes(count: int) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count / 1e3:.0f} kB"
