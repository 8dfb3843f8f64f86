"""The discrete-time analogue of chi: the sum over j >= 0 of G((j + 1) dt) ratio^j."""

from jax import Array

from ..._support.arrays import lax, value_and_slope, xp
from ..memory.quadrature import Kernel, transform
from ..numerics.solvers import log_trapezoid

_DIRECT_TERMS = 256
# In steps. The window is so smooth that a sum and an integral of what it leaves out agree.
_WINDOW, _WINDOW_EDGE = 96, 12


def _powers(ratio: Array, log_size: Array) -> Array:
    j = xp.arange(2.0, _DIRECT_TERMS)
    later = xp.exp(j * log_size) * xp.where(ratio < 0, 1 - 2 * (j % 2), 1)
    # The logarithm has no derivative where the ratio passes 0, but the first terms have.
    return xp.concatenate([xp.ones(1), ratio[None], later])


def decreasing_sum(G: Kernel, rate: Array, dt: Array, ratio: Array, log_size: Array) -> Array:
    """By the Euler–Maclaurin formula, for a G that falls smoothly, at roughly `rate`."""

    def term(j: Array) -> Array:
        return G((j + 1) * dt) * xp.exp(j * log_size)

    head = G(xp.arange(1.0, _DIRECT_TERMS + 1) * dt) @ _powers(ratio, log_size)
    # The rest is smooth in j: Euler–Maclaurin, or Euler's rule for an alternating series.
    edge = xp.asarray(_DIRECT_TERMS - 0.5, float)
    at_edge, slope = value_and_slope(term, edge)
    bend = term(edge + 1) - 2 * at_edge + term(edge - 1)
    length = 1 / (rate * dt - log_size)
    integral, _ = log_trapezoid(lambda j: term(edge + j), 1e-18 * length, 1e3 * length, 768)
    return head + xp.where(ratio < 0, at_edge / 2 - bend / 16, integral + slope / 24)


def turning_sum(G: Kernel, dt: Array, ratio: Array, log_size: Array, angle: Array | None) -> Array:
    """The sum for any G, with factors e^(-i angle (j + 1)). Its tail is a windowed integral.

    NaN if G does not decay, or holds a frequency that the steps cannot tell from that one.
    """
    turn = 0.0 if angle is None else 1j * angle

    def late(steps: Array) -> Array:
        return lax.erfc((_WINDOW - steps) / _WINDOW_EDGE) / 2

    def tail() -> Array:
        # The 1e-30 of the early part keeps a tail that underflows from counting as unresolved.
        integral = transform(lambda t: G(t) * (late(t / dt) + 1e-30), (turn - log_size) / dt)[0]
        return integral * xp.exp(-log_size) / dt

    # The second row lies between the steps.
    steps = xp.arange(1.0, _DIRECT_TERMS + 1)[None] + xp.array([[0], [0.382]])
    terms = G(steps * dt) * xp.exp(-turn * steps)
    head = (terms[0] * (1 - late(steps[0]))) @ _powers(ratio, log_size)
    # Beyond the window, a series that alternates or falls fast adds nothing.
    total = head + lax.cond(ratio > 0.5, tail, lambda: xp.zeros_like(head))
    bump = xp.exp((steps - 1) * log_size - ((steps - _WINDOW) / _WINDOW_EDGE) ** 2)
    on_steps, between = (terms * bump).sum(1)
    alternating = (terms[0] * bump[0]) @ (1 - 2 * (steps[0] % 2))
    aliased = xp.abs(xp.where(ratio < 0, alternating, on_steps - between))
    return xp.where(aliased <= 1e-8 * (1 + xp.abs(total)), total, xp.nan)
