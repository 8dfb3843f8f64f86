"""Subtracting control variates from a response, with multiples that a regression finds.

The response in a time bin is regressed on the controls of that bin and of the one before, as it
lags them. A seed's multiples come from other seeds alone, and its controls have mean 0. So its
adjusted response has the mean of the plain one, however poor the fit is.
"""

from collections.abc import Hashable

import numpy as np

# Of each control's own variance. It keeps controls that repeat one another from being singular.
_RIDGE = 1e-5
# Fewer rows than this for each coefficient would add more scatter than they are sure to remove.
_FEWEST_ROWS = 4


class Regressions:
    """Runs under one key differ at most in N, on which the multiples hardly depend."""

    def __init__(self) -> None:
        self._moments: dict[Hashable, np.ndarray] = {}
        self._seeds: dict[Hashable, int] = {}

    def seeds(self, key: Hashable) -> int:
        return self._seeds.get(key, 0)

    def predicted_scatter(
        self, key: Hashable, N: int, response: np.ndarray, controls: np.ndarray
    ) -> np.ndarray:
        """For each seed, from the response over (seed, bin) and the controls over (seed, control,
        bin). Later runs under this key learn from these too."""
        (seeds, count, bins), earlier = controls.shape, self.seeds(key)
        rows = np.hstack([controls[..., 1:], controls[..., :-1], response[:, None, 1:]])
        rows = rows - rows.mean(-1, keepdims=True)
        own = N * rows @ rows.swapaxes(1, 2)
        self._moments[key] = total = own.sum(0) + self._moments.get(key, 0)
        self._seeds[key] = earlier + seeds
        if (earlier + seeds - 1) * (bins - 2) < _FEWEST_ROWS * 2 * count:
            return np.zeros(seeds)
        others = total - own
        scales = np.sqrt(np.maximum(others.diagonal(0, 1, 2)[:, :-1], 0))
        scales[scales == 0] = np.inf
        scaled = others[:, :-1] / scales[..., None]
        matrix = scaled[..., :-1] / scales[:, None] + _RIDGE * np.eye(2 * count)
        both = np.linalg.solve(matrix, scaled[..., -1:])[..., 0] / scales
        return (both.reshape(seeds, 2, count).sum(1) * controls.sum(-1)).sum(-1)
