"""Why a result is NaN or inexact, and the warning that says so wherever values are known."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._support.arrays import xp
from ...errors import warn

_DAMP = "Damp it, as with ik.noise.White(D=0.01) among the sources or G(t) * jnp.exp(-0.01 * t)"


class Status(enum.Enum):
    LAM = (
        "lam alone makes the incoherent state unstable, so there is no threshold in K and the "
        "result is NaN. Keep lam below theory.onset(model).lam_c."
    )
    NO_THRESHOLD = (
        "K_c is 0 or infinite, so it has no relative shift and the result is NaN. Give D and mu "
        "above 0."
    )
    INTEGRAL = (
        "an integral of G did not converge, so the result is NaN: G is not finite, decays too "
        f"slowly or oscillates for too many periods. {_DAMP}."
    )
    RESONANCE = (
        "the lowest onset of this G is not certain, so the result is NaN: G decays too slowly, "
        "oscillates for too many periods, or has a resonance just at the point of appearing. "
        f"{_DAMP}, or change gamma slightly."
    )
    LAM_C = (
        "lam_c is NaN, because G decays too slowly or oscillates for too many periods. "
        f"{_DAMP}, or use critical_coupling, which needs no lam_c."
    )
    FLAT_OPTIMUM = (
        "K_c is flat to rounding around the optimal rate of this G, so gamma is NaN. Any "
        "large gamma does as well: use critical_coupling at one."
    )
    ASCENT = (
        "the ascent has not converged, so gamma and K_c are NaN: F (for a law, 1 / K_c) has no "
        "peak in that direction, or the optimizer needs more steps, another learning rate or no "
        "weight decay. See the result's path, and optimal_rate."
    )
    PEAK = (
        "the onset oscillates at this peak of F, where F does not set the threshold, so gamma and "
        "K_c are NaN. Use optimal_rate, which follows the lowest onset."
    )
    ROOT = (
        "the leading root could not be told from the others, so the result is NaN. Bring the "
        "rates (gamma, D, 1 / tau, mu K, mu lam) closer together."
    )
    HIDDEN_ROOT = (
        "the leading root is not certain, so the result is NaN: it decays about as fast as G or "
        "faster, G oscillates for too many periods, or the rates are too far apart. Move K or lam "
        "towards the threshold, or add ik.noise.White(D=0.01) to the sources."
    )
    STEP = (
        "the step's own threshold was not found, so the result is NaN: G oscillates too fast for "
        "this dt, or the step changes the kind of onset. Give a smaller dt."
    )
    TRANSVERSE = (
        "the symmetric stationary state is unstable, because lam turns Z away from Z_m, so the "
        "result is NaN. Simulate these parameters, or lower lam."
    )
    UNSTABLE = (
        "the incoherent state is unstable at K = 0, so there is no threshold in K and the result "
        "is NaN. Lower lam, or the law's own couplings."
    )
    ONSET = (
        "the lowest onset of this law is not certain, so the result is NaN: the background jumps "
        "there, two modes meet, or the rates are too far apart. See growth_rate along K."
    )
    FAR_ONSET = (
        "a threshold is given as inf, but may be finite: none lies within 100 times the coupling "
        "that balances the model's rates, and the law could not be followed far beyond. See "
        "growth_rate at the couplings that matter to you."
    )
    VAGUE_OPTIMUM = (
        "gamma may be wrong by more than 1e-6, and is NaN if K_c does not depend on it at all: K_c "
        "is nearly flat there, or jumps. See critical_coupling along gamma."
    )
    # These three follow the name of a law, in an error.
    ASYMMETRIC = (
        "is not symmetric under rotation, so it has no incoherent state to linearise about: follow "
        "it in time with theory.evolve."
    )
    NOT_LINEAR = (
        "has no linear equation about the incoherent state: a rate is negative, or a velocity or "
        "the net rate of flips jumps, has a kink or is not finite there. Smooth it, or use "
        "theory.evolve."
    )
    HIGH_HARMONIC = (
        "has a harmonic above 30, which the linear theory does not resolve: simulate it with "
        "ik.sweep."
    )
    FLOAT32 = (
        "a value is too large or too small for float32, and became inf or 0. Rescale the unit of "
        'time, or call jax.config.update("jax_enable_x64", True).'
    )
    UNDEFINED = (
        "the result is NaN: it is not defined for these arguments, or their sizes are too far "
        "apart to compute it. Move them off 0, or bring them closer to 1."
    )

    def where(self, condition: Any) -> Array:
        """One flag for each status, with this one set where `condition` holds. Join them with |."""
        own = np.array([status is self for status in Status], ndmin=np.ndim(condition) + 1)
        return xp.asarray(condition)[..., None] & own


NO_FLAGS = np.zeros(len(Status), bool)


@jax.custom_batching.custom_vmap
def _largest(rows: Array) -> Array:
    return rows.max(0)


@_largest.def_vmap
def _largest_of_batch(_size: int, _batched: Any, rows: Array) -> tuple[Array, bool]:
    return _largest(rows.max(0)), False


def on_numpy(value: Any) -> Any:
    """Unless it is traced. JAX would compile and keep each further operation, for each shape."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)


def known_maximum(value: ArrayLike) -> float | None:
    """The largest element, over the cases of a vmap too. None inside jit."""
    if not isinstance(value, jax.core.Tracer):
        return float(np.asarray(value, float).max(initial=0))
    rows = jnp.append(jax.lax.stop_gradient(value).astype(float), 0)
    try:
        return _largest(rows).item()
    except jax.errors.ConcretizationTypeError:
        return None


def warn_of(flags: Array, but: Status | None = None) -> None:
    """A warning for each status that is flagged on the last axis."""
    known = on_numpy(flags)
    if known_maximum(flags):
        for index, status in enumerate(Status):
            if status is not but and known_maximum(known[..., index]):
                warn(status.value)
