"""Linear response of the incoherent state: its background, threshold and unstable mode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...dynamics.background import favoured_sign
from ...model import Model
from ..memory import ornstein_uhlenbeck as ou
from ..memory.evaluation import evaluate, linear_model, may_oscillate
from ..memory.model_kernel import closed_inverse, has_closed_form, kernel_of, white_rate
from ..memory.quadrature import Kernel, kernel_moment
from ..numerics.solvers import value_and_slope
from ..numerics.status import CERTAIN, Doubt
from .characteristic_equation import is_mixed, loop_of, spin_moments
from .oscillating_onset import crossing_at, instabilities


class _Onset(NamedTuple):
    K_c: Array
    frequency: Array  # of the mode that grows at K_c; 0 unless G oscillates
    mode_ratio: Array  # r / r_m of that mode
    unstable_by_lam: Array  # if so there is no threshold, and the three above are NaN
    lam_c: Array  # the lam at which that happens; 1 / (mu chi_0) unless G oscillates


class Onset(_Onset):
    """Where the incoherent state loses stability as K, or lam alone, rises from 0.

    Beside its five fields it has `lam_frequency`, that of the mode that grows at `lam_c`.
    """

    # No field, because released programs unpack five; and no leaf where G cannot oscillate.
    _lam_frequency: Any = None

    @property
    def lam_frequency(self) -> Array:
        if self._lam_frequency is None:
            return jnp.where(jnp.isnan(self.lam_c), self.lam_c, 0)
        return self._lam_frequency

    def _replace(self, **changes: Any) -> "Onset":  # type: ignore[override]
        return _onset_from(*super()._replace(**changes), self._lam_frequency)

    def __repr__(self) -> str:
        known = self.lam_frequency if isinstance(self.lam_c, np.ndarray | Array) else None
        return f"{super().__repr__()[:-1]}, lam_frequency={known!r})"


def _onset_from(*values: Any) -> Onset:
    found = Onset(*values[:-1])
    found._lam_frequency = values[-1]
    return found


jax.tree_util.register_pytree_with_keys(
    Onset,
    lambda found: (
        [
            (jax.tree_util.GetAttrKey(n), getattr(found, n))
            for n in (*found._fields, "_lam_frequency")
        ],
        None,
    ),
    lambda _, values: _onset_from(*values),
)


def _magnetization(model: Model) -> tuple[Array, Any]:
    return favoured_sign(model) * spin_moments(model)[0], CERTAIN


def magnetization(model: Model) -> Array:
    """m0 = tanh(beta (J m0 + h)), with the sign of h; at h = 0, the largest root."""
    return evaluate(_magnetization, linear_model(model, "magnetization"))


def ou_onset(model: Model) -> Onset:
    """G decreases, so Im R(i w) < 0 for every w > 0 and the onset is stationary."""
    m0, variance = spin_moments(model)
    loop = loop_of(model, m0, variance)
    slow, fast = closed_inverse(model, jnp.stack([0 * model.gamma, model.gamma]))
    stiffness = slow - loop.feedback
    unstable = stiffness < 0
    # Multiplied out, 1 / R(0) is regular at D = 0, where an undamped mode grows at any K > 0.
    idle = ~is_mixed(model, m0) | ((m0 == 0) & (stiffness == 0))
    stiffness = jnp.where(idle | ((model.mu == 0) & (slow == 0)), 1, stiffness)
    pull = loop.fast * stiffness + loop.slow * fast
    K_c, ratio = stiffness * fast / pull, model.mu * m0 * fast / pull
    # Either nothing couples, or frozen spins without noise make the two modes one.
    K_c = jnp.where(pull != 0, K_c, jnp.where(model.mu > 0, slow / model.mu, jnp.inf))
    ratio = jnp.where(pull != 0, ratio, jnp.where((model.mu > 0) & (model.lam == 0), m0, 0))
    K_c, frequency, ratio = (jnp.where(unstable, jnp.nan, x) for x in (K_c, 0.0, ratio))
    return Onset(K_c, frequency, ratio, unstable, jnp.where(model.mu > 0, slow / model.mu, jnp.inf))


def kernel_onset(
    model: Model, G: Kernel | None, oscillating: bool, with_lam_c: bool
) -> tuple[Onset, Array]:
    m0, variance = spin_moments(model)
    G, loop, mixed = kernel_of(model, G), loop_of(model, m0, variance), is_mixed(model, m0)
    found = instabilities(G, loop, oscillating, with_K=True, with_lam_c=with_lam_c)
    cases = (found.loops, found.frequencies, jnp.array([mixed, False]))
    points = lax.map(
        lambda case: crossing_at(G, *case), jax.tree.map(lambda x: x[: 1 + with_lam_c], cases)
    )
    gain, unstable = points.value.real[0], found.unstable_by_lam
    K_c = jnp.where(gain > 0, 1 / gain, jnp.inf)
    ratio = jnp.where(mixed & (gain > 0), K_c * model.mu * m0 * jnp.abs(points.slow[0]), 0)
    certain = found.certain[0] & found.decided & jnp.isfinite(gain)
    K_c, frequency, ratio = (
        jnp.where(certain & ~unstable, x, jnp.nan) for x in (K_c, points.frequency[0], ratio)
    )
    chi = jnp.where(found.certain[1] & with_lam_c, points.value.real[-1], jnp.nan)
    flags = Doubt.LAM.where(unstable) | Doubt.RESONANCE.where(~certain & ~unstable)
    flags |= Doubt.LAM_C.where(with_lam_c & certain & jnp.isnan(chi))
    lam_c = 1 / (model.mu * jnp.maximum(chi, 0))
    lam_frequency = jnp.where(jnp.isnan(chi), chi, points.frequency[-1]) if oscillating else None
    return _onset_from(K_c, frequency, ratio, unstable, lam_c, lam_frequency), flags


def closed_onset(model: Model) -> tuple[Onset, Array]:
    found = ou_onset(model)
    return found, Doubt.LAM.where(found.unstable_by_lam)


def _onset(model: Model, G: Kernel | None, field: str | None = None) -> Any:
    told = Doubt.LAM if field is None else None
    if has_closed_form(model, G):
        return evaluate(closed_onset, model, field=field, told=told)
    options = {"oscillating": may_oscillate(model, G), "with_lam_c": field is None}
    return evaluate(kernel_onset, model, G=G, field=field, told=told, **options)


def onset(model: Model, *, G: Kernel | None = None) -> Onset:
    """The first instability of the incoherent state for K > 0; `model.K` is not used.

    `G` replaces the Ornstein–Uhlenbeck correlation function of `model.D` and `model.tau`; those
    of the model's sources multiply it. A NaN that `unstable_by_lam` does not explain comes with
    a warning outside jit.
    """
    return _onset(linear_model(model, "onset"), G)


def critical_coupling(model: Model, *, G: Kernel | None = None) -> Array:
    """K_c; for lam = 0 it is 1 / (mu m0^2 chi_0 + (1 - m0^2) (mu + beta gamma) chi_gamma).

    NaN, with a warning outside jit, when lam alone makes the incoherent state unstable, or when
    the lowest onset is not certain.
    """
    return _onset(linear_model(model, "critical_coupling"), G, "K_c")


def mode_ratio(model: Model, *, G: Kernel | None = None) -> Array:
    """r / r_m of the mode that grows at K_c; for lam = 0 it is mu K_c |m0| chi_0."""
    return _onset(linear_model(model, "mode_ratio"), G, "mode_ratio")


def white_noise_coupling(model: Model) -> Array:
    """K_c at tau = 0, with the sources as they are.

    Without them, and for m0 = lam = 0, it is 2 (D + gamma) / (mu + beta gamma).
    """
    return critical_coupling(linear_model(model, "white_noise_coupling").replace(tau=0.0))


def response_of(model: Model, G: Kernel | None) -> tuple[Array, Any]:
    gain = model.mu + model.beta * model.gamma
    if has_closed_form(model, G):
        return gain / closed_inverse(model, model.gamma), CERTAIN
    value = gain * kernel_moment(kernel_of(model, G), 0, model.gamma) / 2
    return value, Doubt.INTEGRAL.where(jnp.isnan(value))


def net_mobility(model: Model) -> Array:
    """In a = gamma + white rate, F is that of the model's own noise with this in place of mu."""
    return model.mu - model.beta * white_rate(model)


def ou_rise(model: Model, shift: Array) -> tuple[Array, Array]:
    """F' / (2 chi^2) at (gamma + white rate) tau = shift, and the damping there.

    This form keeps its digits at large gamma, where the two terms of F' cancel.
    """
    damping, slope = value_and_slope(lambda x: ou.damping(x, model.D, model.tau), shift)
    rise = model.beta * (damping - shift * slope) - net_mobility(model) * (1 + model.tau * slope)
    return rise, damping


def slope_of_response(model: Model, gamma: Array, G: Kernel | None) -> tuple[Array, Any]:
    if has_closed_form(model, G):
        a = gamma + white_rate(model)
        rise, damping = ou_rise(model, a * model.tau)
        return rise / (a + damping) ** 2 / 2, CERTAIN
    # One integrand, so that its convergence is checked as a whole.
    gain, whole = model.mu + model.beta * gamma, kernel_of(model, G)
    value = kernel_moment(lambda t: (model.beta - gain * t) * whole(t), 0, gamma) / 2
    return value, Doubt.INTEGRAL.where(jnp.isnan(value))


def _response_slope(model: Model, G: Kernel | None) -> tuple[Array, Any]:
    return slope_of_response(model, model.gamma, G)


def response(model: Model, *, G: Kernel | None = None) -> Array:
    """The paper's F(gamma) = (mu + beta gamma) chi_gamma, which is 1 / K_c when m0 = 0."""
    return evaluate(response_of, linear_model(model, "response"), G=G)


def response_slope(model: Model, *, G: Kernel | None = None) -> Array:
    """F'(gamma) = (beta M_0 - (mu + beta gamma) M_1) / 2."""
    return evaluate(_response_slope, linear_model(model, "response_slope"), G=G)
