"""The products of a validation: their names, their common slots and their series at stations."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import PurePath

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._schema import check_cube, check_range, recorded, source_of, step_days
from smgrid.methods.validation._pixels import Match, series_at, with_places

Products = xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset]
_SMOOTHED, _UNCERTAINTY = "soil_moisture_smoothed", "soil_moisture_uncertainty"


@dataclass(frozen=True)
class Series:
    """Arrays of (place, slot)."""

    moisture: dict[str, np.ndarray]
    uncertainty: dict[str, np.ndarray]
    # These two come from the first product with flags, and are None if there is none.
    synchronous: np.ndarray | None
    retrieval: np.ndarray | None


def by_name(products: Products) -> dict[str, xr.Dataset]:
    """Checked, and named by their keys, or else their methods, or else their files."""
    given: list
    if isinstance(products, Mapping) and not isinstance(products, xr.Dataset):
        names, given = [str(name) for name in products], list(products.values())
    else:
        names, given = [], list(products) if isinstance(products, list | tuple) else [products]
    if not given:
        raise SmgridError("There is no product to validate.")
    datasets = [with_places(product, "soil_moisture", "product") for product in given]
    for product in datasets:
        check_cube(product)
    names = names or _names(datasets)
    smoothed = [f"{n}_smoothed" for n, p in zip(names, datasets, strict=True) if _SMOOTHED in p]
    name, count = Counter(names + smoothed).most_common(1)[0]
    if count > 1:
        raise SmgridError(f"Two products are called {name}. Give one another name.")
    return dict(zip(names, datasets, strict=True))


def common_slots(products: dict[str, xr.Dataset]) -> np.ndarray:
    steps = {name: 24 * step_days(product) for name, product in products.items()}
    if len(set(steps.values())) > 1:
        listed = ", ".join(f"{name} {hours:g} h" for name, hours in steps.items())
        raise SmgridError(f"The products' steps differ ({listed}). Validate them one by one.")
    slots = reduce(np.intersect1d, (product["time"].values for product in products.values()))
    if slots.size < 2:
        listed = "; ".join(f"{name} {period(p['time'].values)}" for name, p in products.items())
        raise SmgridError(f"The products share no slots ({listed}). Validate them one by one.")
    return slots


def period(times: np.ndarray) -> str:
    return " to ".join(np.datetime_as_string(times[[0, -1]], "m"))


def read_series(
    products: dict[str, xr.Dataset], pixels: dict[str, Match], slots: np.ndarray
) -> Series:
    moisture, uncertainty = {}, {}
    synchronous = retrieval = None
    for name, product in products.items():
        observed, replaced = _bit(product, "observed"), _bit(product, "retrieval_replaced")
        wanted = ["soil_moisture", *(v for v in (_SMOOTHED, _UNCERTAINTY) if v in product)]
        columns = np.searchsorted(product["time"].values, slots)
        series = series_at(product, wanted + ["flag"] * bool(observed), pixels[name])
        series = {variable: values[:, columns] for variable, values in series.items()}
        if not recorded(product, "gapfill"):  # a water balance can pass 1 after a storm
            check_range("soil_moisture", series["soil_moisture"], source_of(product))

        for entry, variable in ((name, "soil_moisture"), (f"{name}_smoothed", _SMOOTHED)):
            if variable in series:
                moisture[entry] = series[variable].astype(np.float32)
                if _UNCERTAINTY in series:
                    uncertainty[entry] = series[_UNCERTAINTY].astype(np.float32)
        if observed:
            flag = np.nan_to_num(series["flag"]).astype(int)  # masking makes floats of flags
            kept = np.where(flag & observed, moisture[name], np.nan)
            if retrieval is None:
                synchronous, retrieval = flag & (observed | replaced) > 0, kept
            else:
                retrieval = np.where(np.isnan(retrieval) & synchronous, kept, retrieval)
    return Series(moisture, uncertainty, synchronous, retrieval)


def _bit(product: xr.Dataset, meaning: str) -> int:
    attrs = product["flag"].attrs if "flag" in product else {}
    meanings, masks = attrs.get("flag_meanings", "").split(), attrs.get("flag_masks", [])
    return int(dict(zip(meanings, np.atleast_1d(masks), strict=False)).get(meaning, 0))


def _names(products: list[xr.Dataset]) -> list[str]:
    fills = [recorded(product, "gapfill") for product in products]
    files = [PurePath(product.encoding.get("source", "product")).stem for product in products]
    names = [fill["method"] if fill else file for fill, file in zip(fills, files, strict=True)]
    names = [
        file if names.count(name) > 1 and "source" in product.encoding else name
        for name, file, product in zip(names, files, products, strict=True)
    ]
    return [f"{name}_{i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]
