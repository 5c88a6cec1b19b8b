"""Whether a NetCDF-3 file is whole. The netCDF library reads what is cut off as zeros."""

import io
import math
from typing import IO

from smgrid.readers.problems import UnusableError

_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")  # classic, 64-bit offsets and 64-bit data
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
_TRUNCATED = "the file is truncated; download it again"


def check_whole(path: str, content: bytes | None = None) -> None:
    """Raise if a local NetCDF-3 file, or else its content, is shorter than its header says."""
    with open(path, "rb") if content is None else io.BytesIO(content) as file:
        if (signature := file.read(4)) not in _SIGNATURES:
            return
        header = _Header(file, signature[3])
        try:
            needed = header.end_of_data()
        except (KeyError, IndexError):
            raise UnusableError("its header is damaged; download it again") from None
    if needed > header.size:
        raise UnusableError(_TRUNCATED)


class _Header:
    """Walks the header, as Unidata's "NetCDF Classic Format Specification" lays it out."""

    def __init__(self, file: IO[bytes], version: int) -> None:
        self._file, self.size = file, file.seek(0, io.SEEK_END)
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8
        file.seek(4)

    def end_of_data(self) -> int:
        records, lengths = self._count(), []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        ends, by_record = [0], []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._count()  # its size again, which overflows at 4 GB
            start = self._number(self._offset_bytes)
            if shape[:1] == [0]:
                by_record.append((start, size))
            else:
                ends.append(start + size)
        if 0 < records < 256**self._count_bytes - 1:  # a stream does not count its records
            padded = sum(size + -size % 4 for _, size in by_record)
            stride = by_record[0][1] if len(by_record) == 1 else padded
            ends += [start + (records - 1) * stride + size for start, size in by_record]
        return max(ends)

    def _number(self, size: int) -> int:
        if len(read := self._file.read(size)) < size:
            raise UnusableError(_TRUNCATED)
        return int.from_bytes(read, "big")

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _list(self) -> range:
        self._number(4)  # says what it is a list of
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._file.seek(min(size + -size % 4, self.size), io.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._number(4)] * self._count())
