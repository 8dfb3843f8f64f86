"""The switching rate at which a law's threshold is lowest.

A minimum is that of a polynomial through seven thresholds. So it takes no derivative of them, and
its own derivatives take only their first.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._support.arrays import lax, xp
from ...model import Model, with_values
from ..numerics.solvers import may_be_differentiated
from ..numerics.status import NO_FLAGS, Status
from .evaluation import LawCode
from .threshold import noise_rate, threshold

_NODES = np.arange(-3.0, 4)
# From the values at the nodes to the coefficients of the powers: of all, and of the inner five.
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_INNER_FIT = np.pad(np.linalg.inv(np.vander(_NODES[1:-1], increasing=True)), ((0, 2), (1, 1)))
# Over the model's rates: where the grid turns from even to logarithmic, its end, and infinity.
_SLOW, _FAST, _INFINITY = 0.05, 1e5, 1e9
_POINTS, _ROUNDS, _SHRINKING = 32, 3, 8
_TOLERANCE, _ROUNDING = 1e-6, 2e-14


class Minimum(NamedTuple):
    x: Array
    K_c: Array
    error: Array  # of x
    spacing: Array  # of its stencil
    flags: Array

    def is_precise(self, tolerance: float = _TOLERANCE) -> Array:
        """In gamma, and relatively."""
        return self.error <= tolerance * -xp.expm1(-self.x)


def _lowest(coefficients: Array) -> tuple[Array, Array, Array]:
    """The place, value and curvature of a polynomial's minimum between the outer nodes."""
    powers, fine = np.arange(len(_NODES)), np.linspace(-3, 3, 121)
    slope = (powers * coefficients)[1:]
    place = xp.asarray(fine)[xp.argmin(xp.polyval(coefficients[::-1], fine))]
    for _ in range(5):
        curvature = xp.polyval((powers[:-1] * slope)[:0:-1], place)
        moved = place - xp.polyval(slope[::-1], place) / xp.where(curvature > 0, curvature, xp.inf)
        place = xp.where(xp.abs(moved) < 3, moved, 3 * xp.sign(moved))
    return place, xp.polyval(coefficients[::-1], place), curvature


def _chosen(condition: Array, first: Minimum, second: Minimum) -> Minimum:
    return Minimum(*(xp.where(condition, a, b) for a, b in zip(first, second, strict=True)))


class Landscape:
    """K_c as a function of x = log(1 + gamma / slow)."""

    def __init__(self, model: Model, law: LawCode) -> None:
        self._model, self._law, fixed = model, law, lax.stop_gradient(model)
        # From this gamma on, the spins answer a field more than the phases do.
        balance = xp.where(fixed.mu * fixed.beta > 0, fixed.mu / fixed.beta, 0)
        self.rates = xp.where(noise_rate(fixed) + balance > 0, noise_rate(fixed) + balance, 1)
        self._slow = _SLOW * xp.where(noise_rate(fixed) > 0, noise_rate(fixed), self.rates)

    def gamma(self, x: Array) -> Array:
        return self._slow * xp.expm1(xp.maximum(x, 0))

    def place(self, gamma: Array) -> Array:
        return xp.log1p(gamma / self._slow)

    def thresholds(self, gammas: Array) -> tuple[Array, Array]:
        def at(gamma: Array) -> tuple[Array, Array]:
            found, flags = threshold(with_values(self._model, {"gamma": gamma}), self._law)
            return found.value, flags

        values, flags = lax.map(at, gammas)
        return values, flags.any(0)

    def minimum_near(self, x: Array, spacing: Any) -> Minimum:
        """Within the stencil around x, and at gamma >= 0."""
        middle = xp.maximum(x, 3 * spacing)
        values, flags = self.thresholds(self.gamma(middle + spacing * _NODES))
        # At the edge of a wide stencil there may be no threshold.
        values = xp.minimum(values, 10 * lax.stop_gradient(values.min()) + 1e-300)
        place, lowest, curvature = _lowest(_FIT @ (values - values[3]))
        rough = _lowest(_INNER_FIT @ (values - values[3]))[0]
        error = spacing * (xp.abs(place - rough) + _ROUNDING * values[3] / xp.abs(curvature))
        x, error = middle + spacing * place, xp.where(xp.abs(place) < 3, error, xp.inf)
        return Minimum(xp.where(x > 1e-14, x, 0), values[3] + lowest, error, spacing, flags)

    def refined(self, start: Minimum) -> Minimum:
        """By ever narrower stencils, for as long as they gain."""

        def narrow(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
            count, best = state
            found = self.minimum_near(best.x, start.spacing / _SHRINKING**count)
            return count + 1, _chosen((count < 2) | (found.error < best.error), found, best)

        def goes_on(state: tuple[Array, Minimum]) -> Array:
            count, best = state
            is_open = (best.x > 0) & ~best.is_precise(_TOLERANCE / 10)
            return (count < 2) | ((count < _ROUNDS) & is_open)

        return lax.while_loop(goes_on, narrow, (xp.array(0), start))[1]


def best_rate(model: Model, law: LawCode) -> tuple[tuple[Array, Array, Array], Array]:
    """gamma, K_c, and whether gamma is finite and above 0. The two lowest dips of a grid are
    refined, and compared with the limits."""
    landscape = Landscape(lax.stop_gradient(model), law)
    spacing = landscape.place(_FAST * landscape.rates) / (_POINTS - 1)
    places = xp.append(spacing * np.arange(_POINTS), landscape.place(_INFINITY * landscape.rates))
    values, flags = landscape.thresholds(landscape.gamma(places))
    is_dip = (values[:-1] <= xp.append(xp.inf, values[:-2])) & (values[:-1] < values[1:])
    dips, unknown = xp.argsort(xp.where(is_dip, values[:-1], xp.inf)), xp.asarray(xp.inf, float)

    def on_grid(index: Any, spacing: Array) -> Minimum:
        return Minimum(places[index], values[index], unknown, spacing, xp.asarray(NO_FLAGS))

    def compared(rank: Any, best: Minimum) -> Minimum:
        found = landscape.refined(on_grid(dips[rank], spacing / 3))
        is_lower = (found.K_c < best.K_c * (1 - 10 * _ROUNDING)) | found.flags.any()
        return _chosen(is_lower & ~best.flags.any(), found, best)

    # A tie goes to gamma = 0.
    limit = xp.where(values[-1] < values[0] * (1 - 10 * _ROUNDING), _POINTS, 0)
    count = xp.minimum(is_dip.sum(), 2) * ~flags.any()
    best = lax.fori_loop(0, count, compared, on_grid(limit, 0 * spacing))
    flags = flags | best.flags
    interior, is_finite = (best.x > 0) & (best.spacing > 0), (best.K_c > 0) & (best.K_c < xp.inf)
    is_flat = is_finite & (values.max() <= best.K_c * (1 + 1e3 * _ROUNDING))
    is_vague = ~flags.any() & (is_flat | (interior & ~best.is_precise()))
    x, K_c = best.x, best.K_c
    if may_be_differentiated():
        again = Landscape(model, law).minimum_near(best.x, best.spacing)
        x, K_c = xp.where(interior, again.x, x), xp.where(is_finite, again.K_c, K_c)
    gamma = xp.where(best.x == places[-1], xp.inf, landscape.gamma(x))
    gamma, K_c = (y * xp.where(flags.any(), xp.nan, 1) for y in (gamma, K_c))
    found = gamma * xp.where(is_flat, xp.nan, 1), K_c, interior & ~flags.any() & ~is_flat
    return found, flags | Status.VAGUE_OPTIMUM.where(is_vague)
