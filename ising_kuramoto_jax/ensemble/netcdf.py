"""Results as a NetCDF file and as a tidy table."""

from pathlib import Path

import xarray as xr

from ..errors import InputError
from .files import replacing, write_whole
from .results import FORMAT_VERSION


def require_known_version(version: object, path: Path) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade ising_kuramoto_jax."
        )


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    checksums = {name: {"fletcher32": True} for name, v in dataset.data_vars.items() if v.ndim}
    # Built in memory, because HDF5 does not recover from a failed write.
    write_whole(path, dataset.to_netcdf(engine="h5netcdf", encoding=checksums))


def read_netcdf(path: Path) -> xr.Dataset:
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf").drop_encoding()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged or is not a NetCDF file ({error}): run the sweep again to "
            "rebuild it from its pieces."
        ) from error
    dataset.attrs = {
        k: v.item() if getattr(v, "shape", None) == () else v for k, v in dataset.attrs.items()
    }
    require_known_version(dataset.attrs.get("format_version"), path)
    return dataset


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    """One row for each trajectory, with every parameter."""
    table = dataset.to_dataframe().reset_index()
    table = table[[*dataset.coords, *dataset.data_vars]]
    recorded = {name: dataset.attrs[name] for name in ("scheme", "dt", "format_version")}
    with replacing(path) as file:
        table.assign(**recorded).to_csv(file, index=False, lineterminator="\n")
