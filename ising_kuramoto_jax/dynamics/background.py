"""The magnetisation of the incoherent state."""

from jax import Array

from .._support.arrays import lax, value_and_slope, xp
from .._support.polynomials import polynomial
from ..model import Model, given_fields

# (y coth y - 1) / y^2 in y^2.
_LANGEVIN_SERIES = (1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875)


def coth_excess(y: Array) -> Array:
    """y coth y - 1, without cancellation at small y."""
    small, large = xp.minimum(y, 0.15) ** 2, xp.where(y < 0.15, 1, y)
    return xp.where(
        y < 0.15, small * polynomial(_LANGEVIN_SERIES, small), large / xp.tanh(large) - 1
    )


def _floating(x: Array) -> Array:
    return x if xp.issubdtype(xp.result_type(x), xp.floating) else xp.asarray(x, float)


def _spontaneous(coupling: Array) -> Array:
    """By Newton's method, the largest root of y = coupling tanh(y)."""
    ordered = coupling > 1
    target = xp.where(ordered, coupling - 1, 1)

    def newton(_: int, y: Array) -> Array:
        value, slope = value_and_slope(coth_excess, y)
        return y - (value - target) / slope

    # The start has both limits right and the function is convex: 8 steps are more than enough,
    # also for the derivatives that flow through them.
    start = xp.sqrt(target) * xp.sqrt(3 + target)
    return xp.where(ordered, lax.fori_loop(0, 8, newton, start), 0)


def _induced(coupling: Array, beta_h: Array, total: Array) -> Array:
    """By Newton's method, the largest root of y = coupling tanh(y) + beta_h, for beta_h >= 0.

    `total` is coupling + beta_h, computed without cancellation.
    """

    def newton(y: Array, coupling: Array, beta_h: Array, total: Array) -> Array:
        m, decay = xp.tanh(y), xp.exp(-2 * y)
        # Each form is free of cancellation on its side.
        weak = (1 - coupling) * m + m * coth_excess(y) - beta_h
        strong = y - total + coupling * 2 * decay / (1 + decay)
        slope = xp.where(
            y < 1, (1 - coupling) + coupling * m**2, 1 - coupling * 4 * decay / (1 + decay) ** 2
        )
        return y - xp.where(y < 1, weak, strong) / xp.where(slope > 0, slope, 1)

    fixed = c, b, both = lax.stop_gradient((coupling, beta_h, total))
    linear = xp.where(c < 1, b / xp.where(c < 1, 1 - c, 1), xp.inf)
    above = _spontaneous(c) + xp.minimum(linear, xp.cbrt(3 * b) + b)
    # The equation is convex or concave, so Newton's steps from these sides never overshoot.
    start = xp.where(c > 0, above, xp.maximum(linear, both))
    root = lax.fori_loop(0, 80, lambda _, y: newton(y, *fixed), start)
    # Derivatives flow through these further steps, which leave the value as it is.
    return lax.fori_loop(0, 3, lambda _, y: newton(y, coupling, beta_h, total), root)


def background_field(model: Model) -> Array:
    """beta |J m0 + h|, on the branch that h favours."""
    beta, J = _floating(model.beta), _floating(model.J)
    if "h" not in given_fields(model):
        return _spontaneous(xp.asarray(beta * J))
    h = _floating(model.h) * favoured_sign(model)
    return _induced(*xp.broadcast_arrays(beta * J, beta * h, beta * (J + h)))


def favoured_sign(model: Model) -> Array:
    return xp.where(model.h < 0, -1.0, 1.0)


def magnetization(model: Model) -> Array:
    """m0 = tanh(beta (J m0 + h)), with the sign of h; at h = 0, the largest root."""
    return favoured_sign(model) * xp.tanh(background_field(model))
