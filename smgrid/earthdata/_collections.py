"""The products that can be downloaded. Versions are pinned, or a date could come back twice."""

from typing import NamedTuple

from smgrid.core._errors import SmgridError


class Collection(NamedTuple):
    short_name: str
    version: str
    files: str  # the pattern of a granule's data files, as against its metadata and pictures
    note: str = ""  # why a period may have no files


_LAG = "The Final run lags about 3.5 months; imerg-late and imerg-daily-late are sooner."
COLLECTIONS = {
    "smap": Collection("SPL3SMP_E", "006", "*.h5"),
    "smap-36km": Collection("SPL3SMP", "009", "*.h5"),
    "smap-l2": Collection("SPL2SMP", "009", "*.h5"),
    "smap-sentinel": Collection("SPL2SMAP_S", "003", "*.h5"),
    "imerg": Collection("GPM_3IMERGHH", "07", "*.hdf5", _LAG),
    "imerg-late": Collection("GPM_3IMERGHHL", "07", "*.hdf5"),
    "imerg-early": Collection("GPM_3IMERGHHE", "07", "*.hdf5"),
    "imerg-daily": Collection("GPM_3IMERGDF", "07", "*.nc4", _LAG),
    "imerg-daily-late": Collection("GPM_3IMERGDL", "07", "*.nc4"),
    "imerg-daily-early": Collection("GPM_3IMERGDE", "07", "*.nc4"),
    "nldas": Collection("NLDAS_FORA0125_H", "2.0", "*.nc"),
    "gldas": Collection("GLDAS_NOAH025_3H", "2.1", "*.nc4"),
    "amsr2-ascending": Collection("LPRM_AMSR2_A_SOILM3", "001", "*.nc4"),
    "amsr2-descending": Collection("LPRM_AMSR2_D_SOILM3", "001", "*.nc4"),
    "daymet": Collection("Daymet_Daily_V4R1_2129", "4.1", "*_prcp_*.nc"),
    "modis-lst": Collection("MOD11A1", "061", "*.hdf"),
    "modis-ndvi": Collection("MOD13A2", "061", "*.hdf"),
}


def choose(names: list[str]) -> dict[str, Collection]:
    """Each product once, asked for by our name or by NASA's short name."""
    ours = {each.short_name.lower(): name for name, each in COLLECTIONS.items()}
    chosen = {}
    for given in names:
        name = ours.get(given.lower(), given.lower())
        if name.startswith("era5"):
            raise SmgridError(
                "ERA5-Land is not at NASA Earthdata. Get reanalysis-era5-land from the "
                "Copernicus Climate Data Store."
            )
        if name not in COLLECTIONS:
            raise SmgridError(
                f"There is no product {given!r}; choose from {', '.join(COLLECTIONS)}."
            )
        chosen[name] = COLLECTIONS[name]
    return chosen
