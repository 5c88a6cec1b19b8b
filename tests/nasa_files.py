"""What the stand-in sends: whole granules, subsets, time series and the catalogue's records."""

import hashlib
import io
import json
import re
import struct
import time
import zlib
from functools import lru_cache
from math import prod
from xml.sax.saxutils import escape

import h5py
import numpy as np

from nasa_granules import DAY, Granule, read, seconds, windows, written

_ITEM = re.compile(r"(/?[\w/]+)((?:\[[\d:]*\])*)")
_DAP_TYPES = {"f4": "Float32", "f8": "Float64", "i4": "Int32", "u2": "UInt16", "i1": "Int8"}
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable.{:10}"
# The bytes of attributes that real answers have and these lack, so that the sizes are alike.
_OTHER_ATTRIBUTES = {"smap": 0, "imerg": 0, "imerg-daily": 0, "nldas": 0, "merra2": 0}


class RefusedError(Exception):
    """An expression that Hyrax answers with 400."""


def parse(collection, expression):
    """Each array that a constraint expression asks for, with one range for each axis."""
    layout, wanted = collection.layout, {}
    for item in expression.split(";") if expression else layout.arrays:
        if not (match := _ITEM.fullmatch(item)):
            raise RefusedError(f"Constraint expression parse error: {item}")
        if (path := "/" + match[1].removeprefix("/")) not in layout.arrays:
            raise RefusedError(f"No such variable: {path}")
        sizes = [layout.sizes[dim] for dim in layout.arrays[path].dims]
        texts = re.findall(r"\[(.*?)\]", match[2]) or [""] * len(sizes)
        if len(texts) != len(sizes):
            raise RefusedError(f"The index constraint for {path} does not match its rank")
        wanted[path] = tuple(map(_range, texts, sizes))
    return tuple((path, wanted[path]) for path in layout.arrays if path in wanted)


def _range(text, size):
    if not text:
        return range(size)
    if not (match := re.fullmatch(r"(\d+)(?:(?::([1-9]\d*))?:(\d*))?", text)):
        raise RefusedError(f"Constraint expression parse error: [{text}]")
    first = int(match[1])
    last = first if match[3] is None else int(match[3] or size - 1)
    if not first <= last < size:  # Hyrax lets a reversed range through, to no good end
        raise RefusedError(f"Invalid constraint [{text}] on a dimension of size {size}")
    return range(first, last + 1, int(match[2] or 1))


def _label(owner, attrs):
    for name, value in attrs.items():
        owner.attrs[name] = np.bytes_(value) if isinstance(value, str) else np.atleast_1d(value)


def _lay_out(file, collection, wanted, whole):
    """Create the arrays, with their attributes and dimensions but no values."""
    layout, smap, scales = collection.layout, collection.kind == "smap", {}
    for path, ranges in wanted:
        array, shape = layout.arrays[path], tuple(map(len, ranges))
        folder, _, name = path.rpartition("/")
        if folder and folder not in file:
            file.create_group(folder, track_order=not whole)
        group = file[folder or "/"]
        chunks = layout.chunks if whole and array.fill is not None else shape
        fill = None if array.fill is None else np.array(array.fill, array.dtype)
        storage = {"chunks": chunks, "compression": 1 if whole else 4, "track_order": not whole}
        made = group.create_dataset(name, shape, array.dtype, fillvalue=fill, **storage)
        _label(made, array.attrs | ({} if fill is None else {"_FillValue": fill}))
        if array.fill is None:
            made.make_scale(name)
            scales[name, shape[0]] = made
        elif not (smap and whole):
            for axis, (dim, size) in enumerate(zip(array.dims, shape, strict=True)):
                if smap or (dim, size) not in scales:
                    dim = f"dim{len(scales) + 1}" if smap or dim in group else dim
                    scales[dim, size] = group.create_dataset(dim, (size,), ">f4", track_order=True)
                    scales[dim, size].make_scale(_NO_VARIABLE.format(size))
                made.dims[axis].attach_scale(scales[dim, size])


def _label_granule(file, granule):
    for path, attrs in granule.attrs().items():
        if path in file:
            _label(file[path], attrs)


@lru_cache(maxsize=64)
def _empty_subset(collection, wanted):
    """Laying a file out takes most of the time, and is the same for every granule."""
    with h5py.File(buffer := io.BytesIO(), "w", track_order=True, libver=("v108", "v110")) as file:
        _lay_out(file, collection, wanted, whole=False)
        other = "x" * _OTHER_ATTRIBUTES[collection.kind]
        _label(file, {"build_dmrpp_metadata.configuration": f"# A stand-in for Hyrax\n{other}"})
    return buffer.getvalue()


def netcdf(granule, wanted, areas, url):
    """The answer to ``.dap.nc4``."""
    values = {path: read(granule, path, ranges, areas) for path, ranges in wanted}
    now = time.time()
    record = {"date_time": written(now) + f".{int(now % 1 * 1000):03}+0000", "program": "hyrax"}
    history = {
        "history": f"{written(now, '%Y-%m-%d %H:%M:%S')} GMT hyrax-1.17.1-679 {url}\n",
        "history_json": json.dumps([record | {"parameters": [{"request_url": url}]}]),
    }
    with h5py.File(buffer := io.BytesIO(_empty_subset(granule.collection, wanted)), "r+") as file:
        for path, array in values.items():
            stored = h5py.h5d.open(file.id, path.encode())
            stored.write_direct_chunk((0,) * array.ndim, zlib.compress(array, 4))
        _label_granule(file, granule)
        _label(file, history)
    return buffer.getvalue()


@lru_cache(maxsize=512)
def whole(granule, areas):
    """A granule of the real shape and chunks, of which only those in the areas are stored."""
    own, layout = granule.collection, granule.collection.layout
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        _lay_out(file, own, everything := parse(own, ""), whole=True)
        for path, ranges in everything:
            array, stored = layout.arrays[path], file[path]
            for window in [{}] if array.fill is None else windows(own.kind, areas):
                part = [window.get(dim, full) for dim, full in zip(array.dims, ranges, strict=True)]
                stored[tuple(slice(r.start, r.stop) for r in part)] = read(granule, path, part)
        _label_granule(file, granule)
        if own.kind == "smap":
            _label(file.create_group("Metadata/DatasetIdentification"), {"fileName": granule.name})
    return buffer.getvalue()


@lru_cache
def room_for(collection, areas):
    """A size that holds any whole granule, so that the catalogue can list one without making it."""
    layout, size = collection.layout, 100_000
    for array in layout.arrays.values():
        for window in [] if array.fill is None else windows(collection.kind, areas):
            counts = [len(window.get(dim, range(layout.sizes[dim]))) for dim in array.dims]
            chunks = prod(
                1 if chunk == layout.sizes[dim] else min(count, count // chunk + 2)
                for count, chunk, dim in zip(counts, layout.chunks, array.dims, strict=True)
            )
            size += 5 * prod(counts) + chunks * (150 + prod(layout.chunks) // 25)
    return size + 6000 * len(layout.arrays)


def _attributes(attrs):
    for name, value in attrs.items():
        kind = "String" if isinstance(value, str) else _DAP_TYPES[value.dtype.str[1:]]
        values = "".join(f"<Value>{escape(str(v))}</Value>" for v in np.atleast_1d(value))
        yield f'<Attribute name="{name}" type="{kind}">{values}</Attribute>'


def dmr(granule, wanted):
    """The description of a subset. SMAP's dimensions, and any that is cut, have no names."""
    layout, groups, own = granule.collection.layout, {}, granule.attrs()
    for path, ranges in wanted:
        array, (folder, _, name) = layout.arrays[path], path.rpartition("/")
        declared, lines = groups.setdefault(folder, ({}, []))
        lines.append(f'<{_DAP_TYPES[array.dtype]} name="{name}">')
        for dim, size in zip(array.dims, map(len, ranges), strict=True):
            if named := granule.collection.kind != "smap" and size == layout.sizes[dim]:
                declared[dim] = f'<Dimension name="{dim}" size="{size}"/>'
            lines.append(f'<Dim name="{folder}/{dim}"/>' if named else f'<Dim size="{size}"/>')
        fill = {} if array.fill is None else {"_FillValue": np.array(array.fill, array.dtype)}
        lines += [*_attributes(array.attrs | fill | own.get(path, {}))]
        lines.append(f"</{_DAP_TYPES[array.dtype]}>")
    text = [
        '<?xml version="1.0" encoding="ISO-8859-1"?>',
        '<Dataset xmlns="http://xml.opendap.org/ns/DAP/4.0#" dapVersion="4.0" dmrVersion="1.0" '
        f'name="{granule.name}">',
    ]
    for folder, (declared, lines) in groups.items():
        inner = [*declared.values(), *lines]
        text += [f'<Group name="{folder[1:]}">', *inner, "</Group>"] if folder else inner
    return "\n".join([*text, *_attributes(own.get("/", {})), "</Dataset>"]).encode()


def dap(granule, wanted, areas, checksums):
    """Two chunks: the description, and then each array, with its checksum if that was asked for."""
    arrays = (read(granule, path, ranges, areas).tobytes() for path, ranges in wanted)
    data = b"".join(each + struct.pack("<I", zlib.crc32(each)) * checksums for each in arrays)
    chunks = ((4, dmr(granule, wanted) + b"\r\n"), (5, data))
    return b"".join(struct.pack(">I", flags << 24 | len(body)) + body for flags, body in chunks)


def series(collection, path, lat, lon, first, last, areas):
    """Giovanni's CSV for the cell that holds a place, or None if the grid does not."""
    layout, array = collection.layout, collection.layout.arrays[path]
    j, i = int(np.abs(layout.lat - lat).argmin()), int(np.abs(layout.lon - lon).argmin())
    if max(abs(layout.lat[j] - lat), abs(layout.lon[i] - lon)) > layout.lon[1] - layout.lon[0]:
        return None
    step = collection.step // layout.sizes["time"]
    origin = int(seconds(collection.first))
    stamp = origin + (step // 2 if collection.kind == "merra2" else 0)
    steps = range(max(0, -int((stamp - first) // step)), int((last - stamp) // step) + 1)
    ranges = {"time": steps, "lat": range(j, j + 1), "lon": range(i, i + 1)}
    values = read(Granule(collection, origin), path, [ranges[dim] for dim in array.dims], areas)
    times = (stamp + step * np.array(steps, "i8")).astype("M8[s]").astype(str)
    heading = {
        "prod_name": f"{collection.short_name}.{collection.version}",
        "param_short_name": path.rpartition("/")[2],
        "param_name": f"Simulated {path.rpartition('/')[2]}",
        "unit": array.attrs["units"],
        "undef": f"{array.fill:g}",
        "begin_time": written(first, "%Y-%m-%d %H:%M:%S"),
        "end_time": written(last, "%Y-%m-%d %H:%M:%S"),
        "lat": f"{layout.lat[j]:.4f}",
        "lon": f"{layout.lon[i]:.4f}",
    }
    lines = [f"{key},{value}" for key, value in heading.items()] + ["", "Timestamp (UTC),Data"]
    rows = zip(times.tolist(), values.ravel().tolist(), strict=True)
    return "\n".join([*lines, *(f"{t.replace('T', ' ')},{v:.6g}" for t, v in rows), ""]).encode()


def extent(collection):
    special = {"nldas": (-125, 25, -67, 53), "smap": (-180, -85.044, 180, 85.044)}
    return special.get(collection.kind, (-180, -90, 180, 90))


def record(nasa, granule, size):
    """A granule in the catalogue, as UMM-G."""
    own, name, ur = granule.collection, granule.name, granule.ur
    number = granule.start // own.step
    place = f"{own.short_name}/{written(granule.start, '%Y/%j')}/{name}"
    links = [
        ("GET DATA", f"{nasa.url}/data/{place}", f"Download {name}"),
        ("GET DATA VIA DIRECT ACCESS", f"{nasa.other_url}/s3/{place}", "Direct access via S3"),
        ("VIEW RELATED INFORMATION", f"{nasa.other_url}/s3credentials", "S3 credentials"),
    ]
    links = [{"URL": url, "Type": kind, "Description": words} for kind, url, words in links]
    if not (nasa.odd_links and number % 7 == 3):
        retired = nasa.odd_links and number % 7 == 5
        url = f"{nasa.other_url}/opendap/{place}" if retired else nasa.link(granule)
        service = {"Type": "USE SERVICE API", "Subtype": "OPENDAP DATA"}
        links.insert(2, {"URL": url, **service, "Description": "The OPENDAP location."})
    archive = {"Name": "Not provided", "Size": size / 2**20, "SizeUnit": "MB"}
    if nasa.checksums:
        digest = hashlib.md5(whole(granule, nasa.areas).ljust(size, b"\0")).hexdigest()
        checksum = {"Value": digest, "Algorithm": "MD5"}
        archive |= {"Name": name, "SizeInBytes": size, "Checksum": checksum}
    made = written(granule.start + own.step + own.lag + granule.edition * DAY) + ".000Z"
    sides = (f"{side}BoundingCoordinate" for side in ("West", "South", "East", "North"))
    geometry = {"BoundingRectangles": [dict(zip(sides, extent(own), strict=True))]}
    provider = own.concept.partition("-")[2]
    meta = {
        "concept-type": "granule",
        "concept-id": f"G{own.concept[7:11]}{number}{granule.edition}-{provider}",
        "collection-concept-id": own.concept,
        "revision-id": 1,
        "native-id": ur,
        "provider-id": provider,
        "format": "application/echo10+xml",
        "revision-date": made,
    }
    span = {
        "BeginningDateTime": written(granule.start) + ".000Z",
        "EndingDateTime": written(granule.start + own.step - 1) + ".999Z",
    }
    specification = f"{nasa.other_url}/umm/granule/v1.6.4"
    umm = {
        "RelatedUrls": links,
        "SpatialExtent": {"HorizontalSpatialDomain": {"Geometry": geometry}},
        "ProviderDates": [{"Date": made, "Type": kind} for kind in ("Insert", "Update")],
        "CollectionReference": {"ShortName": own.short_name, "Version": own.version},
        "DataGranule": {
            "DayNightFlag": "Unspecified",
            "Identifiers": [{"Identifier": name, "IdentifierType": "ProducerGranuleId"}],
            "ProductionDateTime": made,
            "ArchiveAndDistributionInformation": [archive],
        },
        "TemporalExtent": {"RangeDateTime": span},
        "GranuleUR": ur,
        "MetadataSpecification": {"URL": specification, "Name": "UMM-G", "Version": "1.6.4"},
    }
    return {"meta": meta, "umm": umm}
