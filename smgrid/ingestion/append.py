"""The cube that an ingest appends to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smgrid.core.errors import SmgridError, either, option, warn
from smgrid.core.paths import Location
from smgrid.core.variables import MOISTURE
from smgrid.cube.build import finish_swaps
from smgrid.cube.open import open_store
from smgrid.cube.schema import recorded, source_of
from smgrid.grids.box import Box
from smgrid.grids.grid import LATTICES, Grid
from smgrid.grids.slots import Slots
from smgrid.ingestion.ledger import Ledger, rank_of
from smgrid.ingestion.plan import Content, Settings
from smgrid.ingestion.revision import Revision
from smgrid.ingestion.versions import is_versioned
from smgrid.readers.catalogue import Catalogue
from smgrid.readers.choices import Choices
from smgrid.readers.protocol import Image

_AGAIN = f"ingest everything again, with {option('overwrite', True)}."


@dataclass(frozen=True)
class Earlier:
    url: str
    record: dict[str, Any]
    ledger: Ledger
    settings: Settings  # with the cube's own grid and slots
    numbers: range
    contents: dict[str, Content]
    comment: str

    @classmethod
    def open(cls, store: Location) -> "Earlier":
        finish_swaps(store)
        cube = open_store(store)
        url, record = source_of(cube), recorded(cube, "ingest") or {}
        if recorded(cube, "gapfill"):
            raise SmgridError(
                f"{store} is a gap-filled product. Append the granules to its cube, then run "
                f"{either('`smgrid gapfill` with --append', 'smgrid.append()')}."
            )
        if "contents" not in record:
            raise SmgridError(f"{store} was not ingested from granules, so none can be appended.")
        try:
            ledger = Ledger.load(url)
        except (OSError, KeyError, ValueError):
            raise SmgridError(
                f"{store} is a copy without the record of its granules, so nothing can be "
                f"appended. Instead, {_AGAIN}"
            ) from None

        slots = Slots(record["step_seconds"], record["offset_seconds"])
        first = int(slots.nearest(cube["time"].values[0].astype("datetime64[s]").astype(np.int64)))
        row, column = record["first_row"], record["first_column"]
        name, (west, south, dx, dy) = record["grid"], record["lattice"]
        lattice = LATTICES.get(name) or Grid(name, True, west, south, dx, dy, range(0), range(0))
        grid = lattice.window(
            range(row, row + cube.sizes["y"]), range(column, column + cube.sizes["x"])
        )
        settings = Settings(
            box=Box(*record["box"]) if record["box"] else None,
            lattice=lattice if record["regridded"] else None,
            slots=slots,
            period=range(record["earliest_slot"], slots.between(None, None).stop),
            quality=record["quality"],
            retrieval_inputs=record["retrieval_inputs"],
            target=grid,
            choices=Choices(**record["choices"]),
        )
        contents = {
            variable: Content(**own | {"extras": tuple(own["extras"])})
            for variable, own in record["contents"].items()
        }
        numbers = range(first, first + cube.sizes["time"])
        return cls(url, record, ledger, settings, numbers, contents, cube.attrs.get("comment", ""))

    def with_own(self, given: Choices) -> Choices:
        """The user's choices, and the cube's own, which they must not contradict."""
        own = self.settings.choices
        for keyword, ours, theirs in (
            ("variable", own.names, given.names),
            ("units", own.units, given.units),
        ):
            for variable in theirs.keys() & self.contents.keys():
                if ours.get(variable) != theirs[variable]:
                    raise SmgridError(
                        f"{self.url} was made with another {option(keyword)} for {variable}, and "
                        "an append keeps a cube's settings. Leave it out."
                    )
        return Choices(
            own.sources | given.sources, own.names | given.names, own.units | given.units
        )

    def check(self, given: Settings, options: dict[str, Any]) -> None:
        """Raise unless each of the ``options`` that the user set is the same as the cube's."""
        own, grid = self.settings, self.record["grid"]
        same = {
            "bbox": given.box == own.box,
            "grid": given.lattice is None or given.lattice.name == grid,
            "quality": given.quality == own.quality,
            "step": given.slots.step == own.slots.step,
            "offset": given.slots.offset == own.slots.offset,
            "retrieval_inputs": own.retrieval_inputs,
        }
        for keyword, value in options.items():
            if value is not None and not same[keyword]:
                raise SmgridError(
                    f"{self.url} was made with another {option(keyword)}, and an append keeps a "
                    f"cube's settings. Leave {option(keyword)} out."
                )

    def check_products(self, found: Catalogue) -> None:
        for variable in found.grids:
            if own := found.of(variable):
                self._check_product(own[0], found.product(variable))

    def _check_product(self, image: Image, product: str | None) -> None:
        products = self.record["products"]
        for variable in products.keys() & (
            MOISTURE if image.variable in MOISTURE else [image.variable]
        ):
            if (variable, products[variable]) != (image.variable, product):
                raise SmgridError(
                    f"{self.url} has {variable} from {products[variable]}, so {product} cannot be "
                    f"appended. To pass it over: {option('source', {variable: products[variable]})}"
                )
            if self.contents[variable].timing != image.timing:
                raise SmgridError(
                    f"{image.path} and {self.url} differ in whether {variable} has times. "
                    f"Instead, {_AGAIN}"
                )

    def check_unchanged(self) -> None:
        """Call this under the store's lock."""
        if recorded(open_store(self.url), "ingest") != self.record:
            raise SmgridError(f"Another command has just changed {self.url}. Run this one again.")


def marked(found: Catalogue, ledger: Ledger, revisions: Mapping[str, Revision]) -> Catalogue:
    """The catalogue, with each image marked with the slots that it must be left out of."""
    images, better = [], 0
    for variable in found.grids:
        blocked = revisions.get(variable, Revision()).blocked
        for image, copies in ledger.matches(variable, found.of(variable)):
            held = frozenset(number for entry in copies for number in entry.slots)
            if image.timing == "retrieval":  # a reprocessed pass may not look like its old copy
                held |= blocked
            if copies and not is_versioned(image):
                better += rank_of(image.rank) > max(entry.rank for entry in copies)
            images.append(replace(image, held=held) if held else image)
    if better:
        warn(
            f"{better:,} map(s) are later versions of ones in the cube, and were passed over: an "
            f"append cannot replace the values of this product. To use them, {_AGAIN}"
        )
    return replace(found, images=images)
