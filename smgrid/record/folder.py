"""The folder of one record: the names in it, what it was built for, and which steps are done."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from smgrid.core.errors import SmgridError, command, option
from smgrid.core.paths import Location, local_path, locate, reaching, replacing
from smgrid.cube.build import finish_swaps, locked
from smgrid.cube.store import edition_of

NOTES = "smgrid-build.json"
GRANULES, PARTS = "granules", "parts"
CUBE, PRODUCT, REPORT, TABLE = "cube.zarr", "product.zarr", "report.html", "product.csv"
_LOCK = ".smgrid-build"


@dataclass(frozen=True)
class Folder:
    """Its notes hold the ``settings`` of the record, and a mark for each step that is done.

    A mark is written after its step, and each step can be repeated, so a kill loses nothing.
    """

    path: Path

    @classmethod
    def at(cls, given: Location) -> "Folder":
        path = local_path(given)
        nearest = next(each for each in (path, *path.absolute().parents) if os.path.lexists(each))
        if not nearest.is_dir() or (nearest / "zarr.json").exists():
            raise SmgridError(f"{nearest} is a file or a Zarr store. Give a folder as the output.")
        return cls(path)

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def notes(self) -> dict[str, Any]:
        """Empty for a new record. Raises if the folder holds others' files under our names."""
        try:
            notes = json.loads((self / NOTES).read_bytes())
            dict(notes["settings"])
        except FileNotFoundError:
            for name in (GRANULES, PARTS, CUBE, PRODUCT, REPORT, TABLE):
                if os.path.lexists(self / name):
                    raise SmgridError(
                        f"{self / name} was not made by {command('build')}, which would replace "
                        "it. Choose another folder."
                    ) from None
            return {}
        except OSError as error:
            raise SmgridError(f"{self / NOTES}: cannot read it: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError):
            raise SmgridError(
                f"{self / NOTES} is damaged. Restore it, or build in another folder."
            ) from None
        return notes

    def note(self, **entries: Any) -> None:
        notes = self.notes()
        if notes | entries != notes:
            with replacing(self / NOTES) as draft, open(draft, "w") as file:
                json.dump(notes | entries, file, indent=1)
                file.flush()
                os.fsync(file.fileno())

    def settings(self) -> dict[str, Any]:
        """What the record is for. It is empty, and so free to change, until a file is fetched."""
        own = self.notes().get("settings", {})
        fetched = (path for path in (self / GRANULES).rglob("[!.]*") if path.is_file())
        return own if (self / CUBE).exists() or any(fetched) else {}

    def check(self, settings: dict[str, Any]) -> None:
        """Raise if the folder holds a record with other settings."""
        if not (own := self.settings()):
            return
        if own["digest"] != settings["digest"]:
            same_words = " These differ in a name, a position or their order." * (
                own["place"] == settings["place"]
            )
            raise SmgridError(
                f"{self.path} holds the record of another place: {own['place']}, not "
                f"{settings['place']}.{same_words} Choose another folder."
            )
        for name in ("rain", "method"):
            if own[name] != settings[name]:
                raise SmgridError(
                    f"{self.path} was built with {option(name, own[name])}, not {settings[name]}. "
                    f"Give {option(name, own[name])} to go on with it, or choose another folder."
                )

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other builds out."""
        with reaching(self.path, "write"), locked(*locate(self / _LOCK), self.path):
            yield


def edition(store: Path) -> str | None:
    """A mark that changes with a store's contents; None if there is no store."""
    finish_swaps(store)
    mark = edition_of(*locate(store))
    return None if mark is None else hashlib.sha256(mark).hexdigest()[:16]
