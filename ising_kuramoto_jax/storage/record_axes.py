"""The axes of array records in one result, where sizes and records differ in their labels."""

from collections.abc import Sequence

import numpy as np

from ..dynamics.records import ANGLES
from ..dynamics.space import ORDERS, wave_numbers
from ..graphs.families import lattice_named
from ..request.settings import Settings


class RecordAxes:
    """Each has the labels of all, in rising order. One without labels is as long as the longest."""

    def __init__(self, settings: Settings, sizes: Sequence[int]) -> None:
        self._settings, self._lengths = settings, dict[str, int]()
        self.labels: dict[str, np.ndarray] = {}
        for name in settings.variables:
            for N in sizes:
                for dim, length, own in self._own(name, N):
                    if own is not None:
                        self.labels[dim] = np.union1d(self.labels.get(dim, own), own)
                        length = len(self.labels[dim])
                    self._lengths[dim] = max(self._lengths.get(dim, 0), length)

    def _labels(self, dim: str, length: int, N: int) -> np.ndarray | None:
        if dim == "k" and (lattice := lattice_named(self._settings.graph["name"])):
            return wave_numbers(lattice.side_near(N))
        if dim == "distance":
            return np.arange(length)
        return {"angle": ANGLES, "order": np.array(ORDERS[-length:])}.get(dim)

    def _own(self, name: str, N: int) -> list[tuple[str, int, np.ndarray | None]]:
        """The dims of a variable at one size, with their lengths and labels."""
        if name not in self._settings.variables:
            return []
        dims, shape = self._settings.variables[name]["dims"], self._settings.shape_of(name, N)
        return [(dim, n, self._labels(dim, n, N)) for dim, n in zip(dims, shape, strict=True)]

    def shape(self, name: str) -> tuple[int, ...]:
        dims = self._settings.variables.get(name, {}).get("dims", ())
        return tuple(self._lengths[dim] for dim in dims)

    def padded(self, name: str, N: int, values: np.ndarray) -> np.ndarray:
        """From a size's own last axes to these, with NaN where it has no value."""
        own = self._own(name, N)
        for axis, (dim, length, labels) in enumerate(own, values.ndim - len(own)):
            if length < self._lengths[dim]:
                shape = (*values.shape[:axis], self._lengths[dim], *values.shape[axis + 1 :])
                wider = np.full(shape, np.nan, np.promote_types(values.dtype, np.float32))
                places = slice(length) if labels is None else self.labels[dim].searchsorted(labels)
                np.moveaxis(wider, axis, 0)[places] = np.moveaxis(values, axis, 0)
                values = wider
        return values
