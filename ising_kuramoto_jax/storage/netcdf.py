"""Results as a NetCDF file and as a tidy table."""

import contextlib
import io
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from ..errors import InputError
from .files import replacing, require_known_version, write_whole
from .results import LAW_SKETCH, RESULTS_VERSION, widened

_HDF5, _NETCDF3, _CDF5 = b"\x89HDF\r\n\x1a\n", (b"CDF\x01", b"CDF\x02"), b"CDF\x05"
_one_thread = threading.Lock()  # the C library is not thread-safe


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    """A Ctrl-C that arrives inside the library could get lost, or leave its file open."""
    held, handlers = list[int](), {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, lambda number, _: held.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


def _dump(dataset: xr.Dataset, name: str, memory: int | None = None) -> Any:
    """Into the file of this name; or with `memory`, into the buffer that is returned."""
    import netCDF4

    numbers = (n for n, v in dataset.data_vars.items() if v.ndim and v.dtype.kind in "biuf")
    checksums = {name: {"fletcher32": True} for name in numbers}
    with _one_thread:
        file = netCDF4.Dataset(name, "w", memory=memory)
        try:
            # Beside a Dask client, `to_netcdf` would ask the cluster for a lock.
            dataset.dump_to_store(xr.backends.NetCDF4DataStore(file), encoding=checksums)
        finally:
            image = file.close()
    return image


@_signals_held()
def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    try:
        with replacing(path) as file:
            _dump(dataset, file.name)
    except (OSError, RuntimeError):
        # HDF5 needs file locks, and hides why a write failed. Python needs none, and says why.
        # This way comes second, as such a file lists its variables by name and takes no further.
        write_whole(path, _dump(dataset, path.name, memory=1))


def _damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} is damaged ({cause}): copy it again, or run the sweep again to rebuild it from "
        "its pieces."
    )


def _parsed(content: bytes, path: Path) -> xr.Dataset:
    if (start := content[: len(_HDF5)]) == _HDF5:
        import netCDF4

        # From memory, HDF5 takes no lock, which some file systems and readers deny.
        with _one_thread, netCDF4.Dataset("results", memory=content) as file:
            return xr.open_dataset(xr.backends.NetCDF4DataStore(file), decode_cf=False).compute()
    if start.startswith(_NETCDF3):
        # SciPy notices a file that is cut short, which netCDF4 would fill with zeros.
        return xr.load_dataset(io.BytesIO(content), engine="scipy", decode_cf=False)
    if start.startswith(_CDF5):
        raise InputError(f"{path} is in the CDF-5 format: convert it with `nccopy -k nc4`.")
    if _HDF5.startswith(start) or not any(start):
        raise _damaged(path, "it is cut short or blank")
    raise InputError(
        f"{path} is not a NetCDF file: give the directory of a run, or its results.nc. "
        "analysis.read_table reads a table."
    )


@_signals_held()
def _undecoded(path: Path) -> xr.Dataset:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error
    try:
        dataset = _parsed(content, path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has several errors for a damaged file
        raise _damaged(path, error) from error
    dataset.set_close(None)
    return dataset


def read_netcdf(path: Path) -> xr.Dataset:
    dataset = _undecoded(path)
    # Either will do: xarray's operations drop attrs, and users drop variables.
    if "r_m" not in dataset and "format_version" not in dataset.attrs:
        raise InputError(
            f"{path} is a NetCDF or HDF5 file, but not the result of a sweep, as it has no r_m: "
            "give a run's results.nc, or open this one with xarray."
        )
    dataset = xr.decode_cf(dataset).load().drop_encoding()
    if "snapshot_sigma" in dataset:
        dataset["snapshot_sigma"] = widened(dataset["snapshot_sigma"])
    dataset.attrs = {
        k: v.item() if getattr(v, "shape", None) == () else v for k, v in dataset.attrs.items()
    }
    require_known_version(dataset.attrs.get("format_version"), RESULTS_VERSION, path)
    return dataset


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    """One row for each trajectory and time, with every parameter. Arrays are left out."""
    dataset = dataset.drop_dims(set(dataset.dims) - set(dataset.r_m.dims))
    dataset = dataset.drop_vars(LAW_SKETCH, errors="ignore")
    table = dataset.to_dataframe().reset_index()
    table = table[[*dataset.coords, *dataset.data_vars]]
    recorded = {name: dataset.attrs[name] for name in ("scheme", "dt", "format_version")}
    with replacing(path) as file:
        table.assign(**recorded).to_csv(file, index=False, lineterminator="\n")
