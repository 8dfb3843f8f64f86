"""The leading root of the characteristic equation, for Ornstein–Uhlenbeck noise.

Bisection finds the last real root. Under repulsion, Newton's method seeks complex ones, and the
argument principle confirms that none lies further right.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._support.arrays import value_and_slope
from ...compilation import is_plain
from ...model import Model
from ..any_law import threshold as any_law
from ..any_law.evaluation import evaluate_law
from ..memory import ornstein_uhlenbeck as ou
from ..memory.evaluation import evaluate, evaluate_quietly
from ..memory.hermite import ladder
from ..memory.model_kernel import has_closed_form, white_rate
from ..memory.scope import linear_model_or_law
from ..numerics.solvers import (
    EPSILON,
    bisect,
    eigenvalues,
    implicit,
    newton,
    only_if,
    winding,
)
from ..numerics.status import Status
from .characteristic_equation import is_mixed, loop_gains, open_loop, spin_moments
from .growth_rate_any_noise import kernel_root
from .growth_rate_two_states import has_two_states, two_state_root

_HERMITE_MODES = 12
_CONTOUR_POINTS = 512


@jax.custom_jvp
def _lower_eigenvalue(first: Array, second: Array, coupling: Array) -> Array:
    """The lower eigenvalue of a symmetric 2x2 matrix at degeneracy, with one-sided slopes."""
    return first


@_lower_eigenvalue.defjvp
def _lower_eigenvalue_slope(entries: Any, slopes: Any) -> tuple[Array, Array]:
    first, second, coupling = slopes
    gap = jnp.hypot((first - second).real / 2, coupling.real)
    return entries[0], (first + second) / 2 - gap


class _Equation:
    """The characteristic equation of one model, with its own noise alone."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.m0, self.variance = spin_moments(model)
        self.loop = open_loop(model, self.m0, self.variance)
        self.gains = loop_gains(model, self.m0, self.variance)
        # With m0 = lam = 0, Z takes no part and has no root.
        self.with_Z = (self.m0 > 0) | (model.lam != 0)
        # The first pole of chi that matters.
        self.pole = -model.D - jnp.where(self.with_Z, 0, model.gamma)
        # No root lies further right, because |chi_s| <= 1 / (2 Re s).
        gain = jnp.abs(model.K) * (self.loop.slow + self.loop.fast)
        self.bound = gain + jnp.abs(self.loop.feedback)
        self.rate = ou.decay_rate(model.D, model.tau)

    def inverses(self, s: Array) -> tuple[Array, Array]:
        """1 / chi_s and 1 / chi_(gamma + s)."""
        model = self.model
        slow, fast = ou.continued_inverse(jnp.stack([s, model.gamma + s]), model.D, model.tau)
        return jnp.where(self.with_Z, slow, 1), fast

    def determinant(self, s: Array, with_poles: Array) -> Array:
        """Multiplying out the poles of chi turns its zeros into poles. A strong repulsion has its
        roots next to those, where Newton's method needs the form `with_poles`."""
        slow, fast = self.inverses(s)
        value = self.gains.determinant(slow, fast)
        return jnp.where(with_poles, value / slow / fast, value)

    def distance_to_poles(self, s: Array) -> Array:
        """The distance from s to the nearest pole of chi_s or chi_(gamma + s): a = -D - n / tau."""
        tau = self.model.tau
        offsets = s + self.model.D + jnp.array([0, 1]) * self.model.gamma
        n = jnp.maximum(jnp.round(-offsets.real * tau), 0)
        return jnp.abs(offsets + jnp.where(n > 0, n / tau, 0)).min()

    def is_above_real_roots(self, s: Array) -> Array:
        """Right of the poles, the equations for Z and W form a symmetric matrix that grows with
        s. It is positive beyond the last root."""
        slow, fast = self.inverses(s)
        Z, W = self.gains.diagonal(slow, fast)
        return (Z >= 0) & (W >= 0) & (self.gains.determinant(slow, fast) >= 0)


def _newton(equation: _Equation, start: Array, with_poles: Array) -> Array:
    """The root that Newton's method reaches from `start`, or -inf."""

    def scale(s: Array) -> Array:
        return jnp.abs(s) + equation.rate

    def correction(s: Array) -> Array:
        value, slope = value_and_slope(lambda s: equation.determinant(s, with_poles), s)
        return jnp.where(value == 0, 0, value / slope)

    root, change = newton(correction, start, lambda s, change: change > 64 * EPSILON * scale(s), 50)
    # Newton's steps are short next to a pole too.
    false = with_poles & (equation.distance_to_poles(root) <= 1e-7 * scale(root))
    return jnp.where((change <= 1e-9 * scale(root)) & jnp.isfinite(root) & ~false, root, -jnp.inf)


def _guesses(equation: _Equation) -> Array:
    """Eigenvalues of the kinetic equation with few Hermite modes, and roots of its limits."""
    model, loop = equation.model, equation.loop
    tau = jnp.maximum(model.tau, 1e-4 / (equation.bound + model.D + model.gamma + 1e-100))
    n = jnp.arange(_HERMITE_MODES, dtype=float)
    free = jnp.diag(-n / tau) + jnp.sqrt(model.D / tau) * (ladder(len(n)).T - ladder(len(n)))
    corner = jnp.zeros_like(free).at[0, 0].set(0.5)
    mixing = model.K * jnp.sqrt(loop.slow * loop.fast) * corner
    rows = [
        [free + equation.gains.on_Z * corner, mixing],
        [mixing, free - model.gamma * jnp.eye(len(n)) + model.K * loop.fast * corner],
    ]
    poles = -model.D - jnp.where(model.tau > 0, jnp.array([0, 0.5 + 0.5j, 1]) / model.tau, 0)
    alone = jnp.concatenate([equation.rate * ou.GAUSSIAN_ROOTS, poles])
    return jnp.concatenate([eigenvalues(jnp.block(rows)), alone, alone - model.gamma])


def _is_leading(equation: _Equation, root: Array) -> Array:
    """Whether no root lies further right, by the argument principle."""
    model = equation.model
    margin = 1e-8 * (jnp.abs(root) + equation.rate)
    far = 1e3 * (equation.bound + jnp.abs(root) + model.D + model.gamma)
    steps = jnp.geomspace(margin / 16, far, _CONTOUR_POINTS)
    even = equation.rate * jnp.linspace(0, 20, _CONTOUR_POINTS)
    around = jnp.concatenate([root.imag + steps, jnp.abs(root.imag - steps)])
    edge = root.real + margin
    slow, fast = equation.inverses(edge + 1j * jnp.sort(jnp.concatenate([steps, even, around])))
    # (1 - mu lam chi_s) (1 - K R), which tends to 1. A pole of chi that it lacks counts as a root.
    angle = jnp.angle(equation.gains.determinant(slow, fast))
    angle -= jnp.angle(slow) + jnp.angle(fast)
    n = jnp.arange(ou.POLES_PASSED + 1.0)
    poles = -model.D - jnp.where(n > 0, n / (model.tau * (model.D > 0)), 0)
    passed = (poles - model.gamma > edge).sum() + equation.with_Z * (poles > edge).sum()
    return jnp.abs(passed + winding(jnp.exp(1j * angle))) < 0.25


def _search(equation: _Equation, may_repel: bool) -> Array:
    model = equation.model
    real = bisect(equation.is_above_real_roots, equation.pole, equation.bound)
    # A mode without feedback decays at the pole itself.
    found = real > jnp.nextafter(equation.pole, jnp.inf)
    real = jnp.where(found & (jnp.abs(real) > 1e-300), real, jnp.where(found, 0, equation.pole))

    if not may_repel:
        return real + 0j

    def best_of_all(real_root: Array) -> Array:
        starts, forms = jnp.meshgrid(_guesses(equation), jnp.arange(2))
        roots = jax.vmap(lambda *x: _newton(equation, *x))(starts.ravel(), forms.ravel() == 1)
        free_Z = (
            equation.with_Z & (equation.loop.feedback == 0) & (model.K * equation.loop.slow == 0)
        )
        free_W = model.K * equation.loop.fast == 0
        at_poles = jnp.where(
            jnp.stack([free_Z, free_W]), -model.D - jnp.array([0, 1]) * model.gamma, -jnp.inf
        )
        roots = jnp.concatenate([jnp.where(found, real_root, -jnp.inf)[None], at_poles, roots])
        best = roots[jnp.argmax(roots.real)]
        best = lax.complex(best.real, jnp.abs(best.imag))
        best = jnp.where(best.imag > 1e-12 * jnp.abs(best), best, best.real)
        return jnp.where((best.real >= 0) | _is_leading(equation, best), best, jnp.nan)

    # The leading root can be complex only if K < 0 or lam < 0, and then Re s < 0.
    repelled = (model.K * (equation.loop.slow + equation.loop.fast) < 0) | (
        equation.loop.feedback < 0
    )
    return only_if(repelled & ~(found & (real >= 0)), best_of_all, real + 0j)


def _leading_root(model: Model, may_repel: bool) -> tuple[Array, Array]:
    root = _search(_Equation(lax.stop_gradient(model)), may_repel)
    equation = _Equation(model)
    loop, K, x = equation.loop, model.K, model.D * model.tau
    # Where the root goes on smoothly into h != 0, its derivatives along h depend on Z.
    equation.with_Z |= is_mixed(model, equation.m0) & (root.real > -model.D)
    equation.gains = equation.gains.joined(equation.with_Z, model.gamma)
    # With frozen spins, the roots of Z and W can coincide.
    double = equation.with_Z & (model.gamma == 0) & (K * loop.slow == 0)
    double &= loop.feedback == K * loop.fast
    # At a pole 1 / chi has the slope 2 e^(-D tau), which may underflow.
    on_Z = equation.with_Z & (root == -model.D)
    flat = (x > 100) & (on_Z | (root == -model.D - model.gamma))

    def residual(s: Array) -> Array:
        slow, fast = equation.inverses(s)
        Z, W = equation.gains.diagonal(slow, fast)
        value = jnp.where(equation.with_Z, equation.gains.determinant(slow, fast), W)
        mixing = K * model.mu * equation.m0 * lax.stop_gradient(jnp.sqrt(equation.variance))
        gain = jnp.where(on_Z, equation.gains.on_Z, equation.gains.on_W)
        linear = (
            s + model.D + jnp.where(on_Z, 0, model.gamma) - gain * jnp.exp(jnp.minimum(x, 700)) / 2
        )
        return jnp.where(flat, linear, jnp.where(double, _lower_eigenvalue(Z, W, mixing), value))

    # Exponential factors of G move every root alike.
    return implicit(residual, root) - white_rate(model), Status.ROOT.where(jnp.isnan(root))


def _evaluated(model: Model, field: str | None) -> Array:
    if model.law:
        return evaluate_law(any_law.leading_root, model, field=field)
    if has_two_states(model):
        # The fallback is rarely needed, and takes seconds to compile.
        if is_plain(jax.tree.leaves(model)):
            root, flags = evaluate_quietly(two_state_root, model, field=field, falls_back=False)
            if not np.any(np.asarray(flags)):
                return root
        return evaluate(two_state_root, model, field=field, falls_back=True)
    if not has_closed_form(model):
        return evaluate(kernel_root, model, field=field)
    # The search for complex roots is slow to compile, so it is left out where none can lead.
    couplings = (model.K, model.lam)
    may_repel = any(isinstance(x, jax.core.Tracer) or (np.asarray(x) < 0).any() for x in couplings)
    return evaluate(_leading_root, model, field=field, may_repel=may_repel, in_turn=may_repel)


def leading_root(model: Model) -> Array:
    r"""The root s of the characteristic equation with the largest real part.

    $$(1 - \mu\lambda\chi_s)\,(1 - K R(s)) = 0$$

    A perturbation of the incoherent state grows as $e^{s t}$. `onset` gives R.

    Args:
        model: with any sources and the field h, or with a `Law` that is symmetric under rotation.
            Its parameters may be arrays, which broadcast.

    Returns:
        The complex s for each model, with Im s >= 0. It is real when K, lam and G are >= 0. For a
        law, Im s has its sign. NaN, with a warning outside jit, if it is not certain.

    Examples:
        >>> print(f"{ik.theory.leading_root(ik.Model(K=2, tau=0)):.3f}")
        1.000+0.000j
    """
    return _evaluated(linear_model_or_law(model, "leading_root"), None)


def growth_rate(model: Model) -> Array:
    r"""The growth rate of the incoherent state's leading mode: the real part of `leading_root`.

    For $m_0 = \lambda = 0$ it solves the paper's $1 = K (\mu + \beta\gamma)\,\chi_{\gamma+s}$.

    Args:
        model: with any sources and the field h, or with a `Law` that is symmetric under rotation.
            Its parameters may be arrays, which broadcast.

    Returns:
        Re s for each model, which is positive where the incoherent state is unstable.

    Examples:
        >>> print(f"{ik.theory.growth_rate(ik.Model(K=2, tau=0)):.3f}")
        1.000
    """
    return _evaluated(linear_model_or_law(model, "growth_rate"), "real")
