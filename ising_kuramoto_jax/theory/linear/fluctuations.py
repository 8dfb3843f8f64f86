"""Finite-N fluctuations of Z_m in the incoherent state."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...model import Model
from ..memory import ornstein_uhlenbeck as ou
from ..memory.evaluation import evaluate
from ..memory.model_kernel import closed_inverse, has_closed_form, white_rate
from ..memory.scope import linear_model
from ..numerics.solvers import log_trapezoid, squared
from ..numerics.status import NO_FLAGS
from .characteristic_equation import loop_gains, open_loop, spin_moments
from .critical_coupling import ou_onset
from .fluctuations_any_noise import kernel_fluctuations

_NODES = 4096


def _fluctuations(model: Model) -> tuple[Array, Any]:
    m0, variance = spin_moments(model)
    loop, K, D, tau = open_loop(model, m0, variance), model.K, model.D, model.tau
    gains, white = loop_gains(model, m0, variance), white_rate(model)
    rates = jnp.stack(
        [ou.decay_rate(D, tau) + white, loop.gamma, loop.feedback, K * loop.slow, K * loop.fast]
    )
    rates = lax.stop_gradient(jnp.abs(rates))
    fastest = jnp.where(rates.any(), rates.sum(), 1)
    slowest = jnp.where(rates > 0, rates, fastest).min()

    # Without noise, a mode that nothing damps keeps its first fluctuation: a line at frequency 0.
    still_slow = (D + white == 0) & ((model.mu == 0) | ((K == 0) & (model.lam == 0)))
    still_fast = (D + white == 0) & (loop.gamma == 0) & (K * loop.fast == 0)
    at_rest = tuple(closed_inverse(model, jnp.stack([0 * loop.gamma, loop.gamma])))
    relaxation = at_rest[1] - K * loop.fast
    line = jnp.where(still_fast, 1, (at_rest[1] / relaxation) ** 2)

    def spectrum(frequency: Array) -> Array:
        s = 1j * frequency
        slow, fast = closed_inverse(model, jnp.stack([s, loop.gamma + s]))
        # Re chi = Re(1 / chi) |chi|^2.
        stiffness = slow - loop.feedback
        determinant = gains.determinant(slow, fast)
        from_fast = fast.real * squared(stiffness / determinant)
        from_slow = slow.real * squared(fast / determinant)
        # A small D broadens the line, and the derivative in D is what its wings add.
        wings = from_slow - slow.real / squared(slow) * line
        wings = jnp.where(frequency > 1e-6 * jnp.minimum(loop.gamma, relaxation), wings, 0)
        from_slow = jnp.where(still_slow, jnp.where(still_fast, 0, wings), from_slow)
        source = variance * jnp.where(still_fast, 0, from_fast) + m0**2 * from_slow
        return 4 / math.pi * source - tail_weight * 2 / math.pi / (
            (frequency**2 + fastest**2) * (1 + (frequency * tau) ** 2)
        )

    # The spectrum is cut off at 1 / tau, which no quadrature sees as tau -> 0. So a function
    # with the same tail is taken out, and integrated exactly.
    tail_weight = jnp.where(D > 0, D, 0)
    total, error = log_trapezoid(spectrum, 1e-30 * slowest, 1e12 * fastest, _NODES)
    total += tail_weight / (fastest * (1 + fastest * tau))
    total += jnp.where(still_slow, m0**2 * line, 0) + jnp.where(still_fast, variance, 0)

    found = ou_onset(model)
    # On a magnetised background a negative K can restrain what lam alone would order.
    restrained = (gains.diagonal(*at_rest)[0] >= 0) & (gains.determinant(*at_rest) >= 0)
    stable = jnp.where(K > 0, ~found.unstable_by_lam & (found.K_c > K), restrained)
    return jnp.where(stable, jnp.where(error <= 1e-5 * total, total, jnp.nan), jnp.inf), NO_FLAGS


def fluctuations(model: Model) -> Array:
    r"""The finite-size fluctuations of the composite mode below threshold. For $m_0 = 0$,

    $$N \langle |Z_m|^2 \rangle = \int \frac{d\omega}{2\pi}\,
    \frac{4\,\mathrm{Re}\,\chi_{\gamma+i\omega}}{|1 - K R(i\omega)|^2}.$$

    Args:
        model: with any sources and the field h. Its parameters may be arrays, which broadcast.

    Returns:
        $N \langle r_m^2 \rangle$ at large N for each model, as a mean over any fixed frequencies.
        It is infinite where the incoherent state is unstable; and NaN, with a warning outside jit,
        if the integral does not converge.

    Examples:
        >>> print(f"{ik.theory.fluctuations(ik.Model(K=0)):.4f}")
        1.0000
    """
    model = linear_model(model, "fluctuations")
    return evaluate(_fluctuations if has_closed_form(model) else kernel_fluctuations, model)
