"""Safe, resumable writing: build a store beside its target, then swap it in.

<target>.partial/job       what is being built: a digest of its inputs and settings
                 done/     a record for each finished unit of work
                 scratch/  whatever the job needs on the way
                 new/      the store
                 whole     the store is complete, and only the swap is left
                 old/      the store that it replaces, for the moment between two renames
"""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import filelock
from fsspec import AbstractFileSystem

from smgrid._errors import SmgridError
from smgrid._locations import Location, is_remote, locate, url_of
from smgrid.cube._schema import FORMAT_KEY, UNFINISHED_KEY

PARTIAL = ".partial"
# In the order of deletion, after which any remainder still tells the truth.
_PARTS = ("old", "done", "scratch", "new", "whole", "job")


@dataclass(frozen=True)
class Build:
    """The work folder of one store. Tasks carry it, to record their units."""

    filesystem: AbstractFileSystem
    folder: str

    def url(self, part: str) -> str:
        return url_of(self.filesystem, f"{self.folder}/{part}")

    def has(self, part: str) -> bool:
        self.filesystem.invalidate_cache()
        return self.filesystem.exists(f"{self.folder}/{part}")

    def finished(self) -> set[str]:
        """The units that are done."""
        if not self.has("done"):
            return set()
        paths = self.filesystem.ls(f"{self.folder}/done", detail=False)
        return {path.rpartition("/")[2] for path in paths}

    def finish(self, unit: str, result: Any = None) -> None:
        """Record a unit as done, once all of it is written."""
        self.put(f"done/{unit}", json.dumps(result))

    def result(self, unit: str) -> Any:
        return json.loads(self.get(f"done/{unit}"))

    def get(self, part: str) -> str:
        return self.filesystem.cat_file(f"{self.folder}/{part}").decode()

    def put(self, part: str, text: str) -> None:
        """Write a small file whole or not at all."""
        path = f"{self.folder}/{part}"
        if is_remote(self.url(part)):
            self.filesystem.pipe_file(path, text.encode())
        else:
            draft = f"{self.folder}/scratch/{part.replace('/', '-')}.{os.getpid()}"
            self.filesystem.pipe_file(draft, text.encode())
            self.filesystem.makedirs(os.path.dirname(path), exist_ok=True)
            os.replace(draft, path)

    def remove(self, *parts: str) -> None:
        for part in parts:
            if self.has(part):
                self.filesystem.rm(f"{self.folder}/{part}", recursive=True)


def check_target(store: Location, overwrite: bool) -> None:
    """Raise if ``store`` may not be written. Costs little, so call it before any long work."""
    filesystem, target = _resolve(store)
    build = Build(filesystem, target + PARTIAL)
    if build.has("whole") or not filesystem.exists(target):
        return
    if filesystem.isdir(target) and not filesystem.ls(target):
        return
    if not _is_ours(filesystem, target):
        raise SmgridError(
            f"{store} exists and is not an smgrid cube, so it is never replaced. Choose another "
            "output."
        )
    if not overwrite:
        raise SmgridError(f"{store} exists. Use --overwrite (overwrite=True) to replace it.")


@contextmanager
def building(store: Location, job: str, overwrite: bool) -> Iterator[Build | None]:
    """Start or resume ``job``; when the block ends well, its ``new`` store becomes ``store``.

    Yields None if an earlier run built all of it.
    """
    filesystem, target = _resolve(store)
    build = Build(filesystem, target + PARTIAL)
    try:
        with _locked(build, store):
            same = build.has("job") and build.get("job") == job
            if build.has("whole"):
                _swap(build, target)
                if same:
                    yield None
                    return
            check_target(store, overwrite)
            if not same:
                if build.finished() and not overwrite:
                    raise SmgridError(
                        f"{store} is unfinished, and was begun with other inputs or settings. "
                        "Repeat that command to resume, or use --overwrite to start afresh."
                    )
                build.remove(*_PARTS)
                build.put("job", job)
            try:
                yield build
            except BaseException:
                if not build.finished():
                    build.remove(*_PARTS)
                raise
            check_target(store, overwrite)  # hours may have passed
            build.put("whole", "")
            _swap(build, target)
    except OSError as error:
        raise SmgridError(f"{store}: cannot write it: {error}.") from error


def _resolve(store: Location) -> tuple[AbstractFileSystem, str]:
    filesystem, target = locate(store)
    return filesystem, target if is_remote(store) else os.path.realpath(target)


def _is_ours(filesystem: AbstractFileSystem, target: str) -> bool:
    try:
        return FORMAT_KEY in json.loads(filesystem.cat_file(f"{target}/zarr.json"))["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


@contextmanager
def _locked(build: Build, store: Location) -> Iterator[None]:
    """Hold the work folder, and remove it afterwards if nothing is left in it."""
    if build.has("") and not build.has("job") and _has_strangers(build):
        raise SmgridError(f"{build.folder} is in the way, and is not smgrid's. Move it away.")
    if is_remote(store):
        yield
        return
    os.makedirs(build.folder, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(f"{build.folder}/lock", timeout=0))
        except filelock.Timeout:
            raise SmgridError(f"Another command is writing {store}. Wait for it to end.") from None
        except NotImplementedError:
            pass  # some cluster file systems have no locks
        try:
            yield
        finally:
            if not build.has("job"):
                stack.close()
                with suppress(OSError):
                    build.remove("lock")
                    os.rmdir(build.folder)


def _has_strangers(build: Build) -> bool:
    names = {path.rpartition("/")[2] for path in build.filesystem.ls(build.folder, detail=False)}
    return bool(names - {"lock", "scratch", "done", "new"})


def _swap(build: Build, target: str) -> None:
    """Put the whole store in place and clear up. Safe to repeat from any point."""
    if build.has("new/zarr.json"):
        if build.filesystem.exists(target) and build.filesystem.ls(target):
            if not _is_ours(build.filesystem, target):
                raise SmgridError(f"{target} is in the way, and is not a cube. Move it away.")
        if is_remote(build.url("new")):
            _copy_in(build, target)
        else:
            if os.path.exists(target):
                build.remove("old")
                os.rename(target, f"{build.folder}/old")
            os.rename(f"{build.folder}/new", target)
    build.remove(*_PARTS)


def _copy_in(build: Build, target: str) -> None:
    """Object stores cannot rename, so the target says that it is unfinished during the copy."""
    filesystem, new, root = build.filesystem, f"{build.folder}/new", f"{target}/zarr.json"
    marked = {FORMAT_KEY: 0, UNFINISHED_KEY: 1}
    placeholder = {"zarr_format": 3, "node_type": "group", "attributes": marked}
    filesystem.pipe_file(root, json.dumps(placeholder).encode())
    if stale := [key for key in filesystem.find(target) if key != root]:
        filesystem.rm(stale)
    keys = [key for key in filesystem.find(new) if key != f"{new}/zarr.json"]
    filesystem.copy(keys, [target + key.removeprefix(new) for key in keys])
    filesystem.cp_file(f"{new}/zarr.json", root)
    build.remove("new/zarr.json")
