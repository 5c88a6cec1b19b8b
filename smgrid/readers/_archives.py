"""Files on their own or inside zips, read in place: nothing is unpacked to disk."""

import os
import zipfile
from contextlib import ExitStack
from typing import IO, NamedTuple

from smgrid.core._locations import open_binary
from smgrid.readers._problems import UnusableError

LARGEST_FILE = 500_000_000  # bytes; thirty years of hours in ISMN's longer layout take 36 MB
LARGEST_ZIP = 500_000_000_000


class Member(NamedTuple):
    path: str
    inner: str = ""  # its name in the zip at that path

    def __str__(self) -> str:
        return f"{self.path}/{self.inner}" if self.inner else self.path


class Shelf(ExitStack):
    """Keeps the last zip open, since a large one is slow to list."""

    _last: tuple[str, zipfile.ZipFile] | None = None

    def members(self, path: str) -> list[Member]:
        entries = [entry for entry in self._zip(path).infolist() if entry.filename[-1:] != "/"]
        if self.unpacked_size(path) > LARGEST_ZIP:
            raise UnusableError(
                f"it unpacks to over {LARGEST_ZIP / 1e9:g} GB; request less at once"
            )
        return [Member(path, entry.filename) for entry in entries]

    def unpacked_size(self, path: str) -> int:
        return sum(entry.file_size for entry in self._zip(path).infolist())

    def start(self, member: Member, size: int) -> bytes:
        with self._open(member) as file:
            return file.read(size)

    def read(self, member: Member) -> bytes:
        if os.path.isfile(str(member)) and os.path.getsize(member.path) > LARGEST_FILE:
            raise _too_large()
        if len(content := self.start(member, LARGEST_FILE + 1)) > LARGEST_FILE:
            raise _too_large()
        return content

    def _open(self, member: Member) -> IO[bytes]:
        if not member.inner:
            return open_binary(member.path)
        archive = self._zip(member.path)
        entry = archive.getinfo(member.inner)
        if entry.file_size > LARGEST_FILE:
            raise _too_large()
        # zipfile can bound what it inflates for these two methods only.
        if entry.flag_bits & 1 or entry.compress_type not in (0, zipfile.ZIP_DEFLATED):
            raise UnusableError("it is encrypted or unusually compressed; unzip it first")
        return archive.open(entry)

    def _zip(self, path: str) -> zipfile.ZipFile:
        if self._last is None or self._last[0] != path:
            self._last = None
            self.close()
            file = self.enter_context(open_binary(path))
            self._last = path, self.enter_context(zipfile.ZipFile(file))
        return self._last[1]


def _too_large() -> UnusableError:
    return UnusableError(f"it is over the limit of {LARGEST_FILE / 1e6:g} MB; split it by period")
