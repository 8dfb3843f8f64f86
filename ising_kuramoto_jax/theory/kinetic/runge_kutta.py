"""Implicit–explicit Runge–Kutta steps of the kinetic equation, with no symmetry assumed.

The unknowns are the moments <sigma^s e^(i k theta) He_n(eta)> / (sqrt(n!) scale^n), over (n, s, k).
He_n is the monic Hermite polynomial for the present variance v of eta, so that the noise gives

    d U_n / dt = -n U_n / tau + i k (scale sqrt(n + 1) U_(n+1) + (v / scale) sqrt(n) U_(n-1)).

Times tau, this holds at tau = 0 too. It is stepped implicitly, as are the white noise and the
decay of the spins. The terms that hold the mean fields are explicit.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...dynamics.background import magnetization
from ...dynamics.forces import EffectiveFields, MeanFields
from ...model import Model, is_signed, law_parameters, parameters_of, with_values
from ..memory.model_kernel import white_rate
from ..numerics.tridiagonal import solve_tridiagonal
from . import law_terms
from .space import Space
from .stationary_density import Modes, coarser, stationary_moments
from .time_grid import Steps

# The third-order scheme (4, 4, 3) of Ascher, Ruuth and Spiteri. Its last stage is its result, so
# it keeps stationary states and stiff limits. The implicit diagonal is 1 / 2.
_EXPLICIT = np.array([[18, 0, 0, 0], [22, 2, 0, 0], [30, -30, 18, 0], [9, 63, 27, -63]]) / 36
_IMPLICIT = np.array([[3, 0, 0, 0], [1, 3, 0, 0], [-3, 3, 3, 0], [9, -9, 3, 3]]) / 6
# The damping of the highest harmonic, in units of the fastest drift.
_ABSORPTION = 8.0


class Origin(NamedTuple):
    """A stationary state, by its model and its (m, Re Z, Re Z_m)."""

    model: Model
    fields: Array


def _effective_fields(model: Model, moments: Array) -> EffectiveFields:
    m, Z, Z_m = moments[0, 1, 0], moments[0, 0, 1], moments[0, 1, 1]
    return EffectiveFields.of(model, MeanFields(m.real, Z.real, Z.imag, Z_m.real, Z_m.imag))


def _local_field(model: Model, moments: Array, space: Space) -> Array:
    cos, sin = space.waves[1], space.waves[moments.shape[-1] + 1]
    return _effective_fields(model, moments).on_spin(cos, sin)


def _forces(model: Model, moments: Array, space: Space) -> Array:
    """The rate of change from the drift, and from flips towards the local field."""
    if model.law:
        return law_terms.forces(model, moments, space)
    _, s, k = np.indices(moments.shape, float, sparse=True)
    _, x, y, x_m, y_m = _effective_fields(model, moments)
    plain, signed = lax.complex(x, y), lax.complex(x_m, y_m)
    padded = jnp.pad(moments, ((0, 0), (0, 0), (1, 1)))
    below, above = padded[..., :-2], padded[..., 2:]
    drift = plain * below - plain.conj() * above + (signed * below - signed.conj() * above)[:, ::-1]
    target = jnp.tanh(model.beta * _local_field(model, moments, space))
    flips = space.from_grid(space.on_grid(moments[:, 0]) * target[None])
    return model.mu * k / 2 * drift + model.gamma * s * flips[:, None]


def _paces(model: Model, moments: Array, space: Space) -> tuple[Array, Array]:
    """Bounds on the speed of the drift, and on the rate at which a disturbance grows."""
    if model.law:
        return law_terms.paces(model, moments, space)
    coupling = jnp.abs(model.K) + jnp.abs(model.lam)
    gain = model.beta * jnp.maximum(model.J, model.K / 2)
    growth = model.gamma * jnp.maximum(gain - 1, 0) + model.mu * coupling / 2
    return model.mu * (coupling + jnp.abs(model.h_z) + jnp.abs(model.h_m)), growth


def _relaxed(
    model: Model, moments: Array, intensity: Array, speed: Array, dt: Array, space: Space
) -> Array:
    """A backward Euler step of the linear terms. `intensity` is tau v, which settles at D."""
    n, s, k = np.indices(moments.shape, float, sparse=True)
    # A sponge layer damps the upper half of the harmonics, so the truncation reflects nothing.
    edge = jnp.maximum(2 * k / space.harmonics - 1, 0)
    decay = white_rate(model) * k**2 + model.gamma * s + _ABSORPTION * speed * edge**3
    last = space.hermite
    outflow = (jnp.sqrt(last**2 + 4 * last * k**2 * intensity * model.tau) - last) / 2
    inertia = jnp.where(n > 0, model.tau, 1)
    diagonal = inertia * (1 + dt * decay) + dt * (n + (n == last - 1) * outflow)
    lower = -dt * k * jnp.sqrt(n) * intensity / space.scale * (n < last)
    upper = dt * k * jnp.sqrt(n + 1) * inertia * space.scale * (n < last - 1)
    # Dividing level n by i^n makes the matrix real.
    turn = np.array([1, 1j, -1, -1j])[n.astype(int) % 4]
    known = space.cropped(moments) * turn.conj() * inertia
    bands = jnp.stack(jnp.broadcast_arrays(lower, diagonal, upper))[:, :, None]
    solution = solve_tridiagonal(bands, jnp.stack([known.real, known.imag], 1))
    return lax.complex(solution[:, 0], solution[:, 1]) * turn


def _nonzero(tau: Any) -> Array:
    return jnp.where(tau > 0, tau, 1)


def _without_slope_at_zero(tau: Array) -> Array:
    """Where tau changes to or from 0, eta has no limit. A derivative there is NaN."""
    return tau + 0 * jnp.sqrt(tau)


def _step(model: Model, space: Space, state: Any, row: Any) -> tuple[Any, Array]:
    """`state` holds the moments, and v if tau is driven or else tau v, which is finite at 0."""
    dt, values = row

    def at(stage: Any) -> Model:
        return with_values(model, {name: value[stage] for name, value in values.items()})

    speed, growth = _paces(at(4), state[0], space)

    def stage(carry: Any, index: Any) -> tuple[Any, None]:
        # `sums` and `variances` hold what each stage knows from the earlier ones.
        (moments, _), sums, variances = carry
        explicit, implicit = (jnp.asarray(a)[:, index] for a in (_EXPLICIT, _IMPLICIT))
        sums += dt * explicit[:, None, None, None] * _forces(at(index), moments, space)[None]
        now = at(index + 1)
        unit = now.tau if "tau" in values else 1
        intensity = (now.tau * unit * variances[index] + dt * now.D) / (now.tau + dt)
        variance = jnp.where(unit > 0, intensity / _nonzero(unit), 0)
        moments = _relaxed(now, sums[index], intensity, speed, dt / 2, space)
        sums += 2 * implicit[:, None, None, None] * (moments - sums[index])[None]
        variances += 2 * implicit * (variance - variances[index])
        return ((moments, variance), sums, variances), None

    copies = (jnp.broadcast_to(x, (4, *x.shape)) for x in state)
    (moments, variance), now = lax.scan(stage, (state, *copies), np.arange(4))[0][0], at(4)
    if "tau" in values:
        moments = _forgotten_if_white(moments, now.tau)
    # Two runs whose steps are longer than the growth time would agree, and both miss the growth.
    return (moments, variance), _observed(now, moments, space, dt * growth, model.gamma)


def _forgotten_if_white(moments: Array, tau: Array) -> Array:
    return moments.at[1:].multiply(tau > 0)


def _observed(model: Model, moments: Array, space: Space, dt_growth: Any, held: Array) -> Array:
    """m, Z, Z_m, the flip rate and heat flow over gamma, and the step times the fastest growth.

    The last is NaN if a traced parameter, which nothing has checked, is out of its range. A law's
    rates need not go with gamma, and are over the `law_terms.rate_unit` of the one that was `held`.
    """
    of_law = law_parameters(model)
    unsigned = [x for name, x in parameters_of(model).items() if not is_signed(name, of_law)]
    dt_growth = jnp.where(jnp.array(unsigned).min() >= 0, dt_growth, jnp.nan)
    if model.law:
        flips, heat = law_terms.flips_and_heat(model, moments, space) / law_terms.rate_unit(held)
    else:
        field = _local_field(model, moments, space)
        target, (n, q) = jnp.tanh(model.beta * field), space.on_grid(moments[0])
        flips, heat = (1 - (q * target).mean()) / 2, ((n * target - q) * field).mean()
    m, Z, Z_m = moments[0, 1, 0], moments[0, 0, 1], moments[0, 1, 1]
    return jnp.stack([m.real, Z.real, Z.imag, Z_m.real, Z_m.imag, flips, heat, dt_growth])


def _disturbed(moments: Array, disturbance: Array) -> Array:
    """Moves a small share of the units so that every symmetry is broken, and Z has this size."""
    k = np.arange(moments.shape[-1])
    up, down = 0.75 * np.exp(1j * k), 0.25 * np.exp(1j * k * (1 + math.pi / 2))
    share = disturbance / abs(up[1] + down[1])
    return ((1 - share) * moments).at[0].add(share * np.stack([up + down, up - down]))


def _first_moments(model: Model, start: str, origin: Any, modes: Modes, scale: Array) -> Array:
    moments = jnp.zeros((modes.hermite, 2, modes.harmonics + 1), complex)
    if start == "ordered":
        return moments.at[0].set(1)
    if start == "incoherent":
        return moments.at[0, :, 0].set(jnp.stack([1, magnetization(model)]))
    ample = Modes(modes.harmonics + 6, 2 * modes.hermite)
    moments = stationary_moments(origin.model, origin.fields, ample, scale)
    return moments[: modes.hermite, :, : modes.harmonics + 1]


def runs(
    model: Model,
    origin: Origin | None,
    disturbance: Array,
    steps: Steps,
    *,
    start: str,
    modes: Modes,
) -> Array:
    """`_observed` over (run, edge of a step). `model` has the values that were held before t = 0,
    and `start` is "given" for an origin that has another model."""
    values = dict(steps.values)
    past = origin.model if origin is not None and start == "given" else model
    D, tau = values.get("D", model.D), values.get("tau", model.tau)
    # Any scale gives the same result; this one keeps the high moments within range.
    sizes = [x / jnp.sqrt(x * t + modes.harmonics**-2) for x, t in [(D, tau), (past.D, past.tau)]]
    scale = lax.stop_gradient(jnp.maximum(*map(jnp.max, sizes)))
    scale = jnp.where(scale > 0, scale, 1)
    first, variance = _first_moments(model, start, origin, modes, scale), past.D
    if "tau" in values or start == "given":
        old = _without_slope_at_zero(past.tau)
        first = _forgotten_if_white(first, old)
        variance = (old > 0) * past.D / _nonzero(old) * (1 if "tau" in values else model.tau)
    if "tau" in values:
        values["tau"] = _without_slope_at_zero(values["tau"])
    first = _disturbed(first, disturbance)

    def run(plan: Any) -> Array:
        (harmonics, hermite, offset), length, values, active = plan
        points = 4 * modes.harmonics
        angles = jnp.outer(
            np.arange(modes.harmonics + 1), (np.arange(points) + offset) * math.tau / points
        )
        space = Space(harmonics, hermite, scale, jnp.vstack([jnp.cos(angles), jnp.sin(angles)]))
        state = (space.cropped(first), variance)
        step = jax.checkpoint(functools.partial(_step, model, space), prevent_cse=False)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def chunk(state: Any, rows: Any) -> tuple[Any, Array]:
            idle = jnp.zeros((length.shape[1], 8))
            return lax.cond(rows[1], lambda: lax.scan(step, state, rows[0]), lambda: (state, idle))

        observed = lax.scan(chunk, state, ((length, values), active))[1]
        at_start = _observed(model, state[0], space, 0, model.gamma)
        return jnp.vstack([at_start, observed.reshape(-1, 8)])

    # The last run also shifts the grid, which changes the sign of its error.
    variants = np.array([[*modes, 0], [*modes, 0], [*coarser(modes), 0.5]])
    observed = lax.map(run, (variants, steps.length, values, steps.active))
    if model.law:
        # All runs would miss such a harmonic alike.
        is_missed = law_terms.has_harmonics_above(model, modes.harmonics // 2)
        observed = observed.at[2].add(jnp.where(is_missed, jnp.inf, 0))
    return observed
