"""Results as a NetCDF file and as a tidy table."""

import contextlib
import errno
import io
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from ..errors import InputError
from .files import replacing, require_known_version, write_whole
from .results import RESULTS_VERSION, widened

_HDF5, _NETCDF3, _CDF5 = b"\x89HDF\r\n\x1a\n", (b"CDF\x01", b"CDF\x02"), b"CDF\x05"


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    """Inside h5py, the exception of a Ctrl-C can get lost or become a SystemError."""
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


@_signals_held()
def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    checksums = {name: {"fletcher32": True} for name, v in dataset.data_vars.items() if v.ndim}
    # Built in memory, because HDF5 does not recover from a failed write. `to_netcdf` can do that
    # only in recent xarray, and beside a Dask client asks the cluster for a lock on our buffer.
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        dataset.dump_to_store(xr.backends.H5NetCDFStore(file), encoding=checksums)
    write_whole(path, buffer.getbuffer())


def _damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} is damaged ({cause}): copy it again, or run the sweep again to rebuild it from "
        "its pieces."
    )


def _reader_options(start: bytes, path: Path) -> dict[str, Any]:
    """How xarray opens the file that starts with these bytes."""
    if start == _HDF5:
        return {"engine": "h5netcdf", "phony_dims": "sort"}
    if start.startswith(_NETCDF3):
        return {"engine": "scipy"}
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
        # Given an open file, HDF5 takes no lock, which some file systems and readers deny.
        with path.open("rb") as file:
            options = _reader_options(file.read(len(_HDF5)), path)
            file.seek(0)
            return xr.load_dataset(file, decode_cf=False, **options)
    except InputError:
        raise
    except OSError as error:
        # A broken file makes the library complain, or seek to where no file reaches.
        if error.errno in (None, errno.EINVAL):
            raise _damaged(path, error) from error
        raise InputError(
            f"cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error
    except (ValueError, LookupError, RuntimeError, TypeError, OverflowError) as error:
        raise _damaged(path, error) from error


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
    table = dataset.to_dataframe().reset_index()
    table = table[[*dataset.coords, *dataset.data_vars]]
    recorded = {name: dataset.attrs[name] for name in ("scheme", "dt", "format_version")}
    with replacing(path) as file:
        table.assign(**recorded).to_csv(file, index=False, lineterminator="\n")
