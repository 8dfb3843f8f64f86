"""K_c = 1 / R, the mode that grows there, and the paper's F(gamma).

`ou_onset` is the closed form, and `kernel_onset` takes any G. `characteristic_equation` defines R.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._support.arrays import lax, value_and_slope, xp
from ..._support.tuples import WithExtra
from ...dynamics.background import favoured_sign
from ...model import Model
from ..any_law import threshold as any_law
from ..any_law.evaluation import LawCode, evaluate_law
from ..memory import ornstein_uhlenbeck as ou
from ..memory.evaluation import evaluate, may_oscillate
from ..memory.model_kernel import closed_inverse, has_closed_form, kernel_of, white_rate
from ..memory.quadrature import Kernel, kernel_moment
from ..memory.scope import linear_model, linear_model_or_law
from ..numerics.status import NO_FLAGS, Status
from .characteristic_equation import is_mixed, open_loop, spin_moments
from .oscillating_onset import crossing_at, instabilities


class _Onset(NamedTuple):
    K_c: Array
    frequency: Array
    mode_ratio: Array
    unstable_by_lam: Array
    lam_c: Array


class Onset(WithExtra, _Onset, extra="_lam_frequency"):
    r"""The result of `onset`. Each attribute has the shape of the model's parameters.

    It unpacks into the first five.

    Attributes:
        K_c: the threshold in K.
        frequency: the angular frequency of the mode that grows there; for the paper's law, 0 unless
            G oscillates. For another it has a sign: the mode goes as e^(i frequency t).
        mode_ratio: r / r_m of that mode.
        unstable_by_lam: whether lam alone, or a law's own coupling, orders the phases at K = 0. The
            three above are then NaN.
        lam_c: the lam from which it does; $1 / (\mu \chi_0)$ unless G oscillates.
        lam_frequency: the angular frequency of the mode that grows at `lam_c`.

    Examples:
        >>> print(ik.theory.onset(ik.Model(lam=2)).unstable_by_lam)
        True
    """

    _lam_frequency: Any  # None, and so no leaf, where G cannot oscillate

    @property
    def lam_frequency(self) -> Array:
        if self._lam_frequency is None:
            return xp.where(xp.isnan(self.lam_c), self.lam_c, 0)
        return self._lam_frequency

    def _replace(self, **changes: Any) -> "Onset":  # type: ignore[override]
        return Onset._with_extra(*super()._replace(**changes), self._lam_frequency)

    def __repr__(self) -> str:
        known = self.lam_frequency if isinstance(self.lam_c, np.ndarray | Array) else None
        return f"{super().__repr__()[:-1]}, lam_frequency={known!r})"


def _magnetization(model: Model) -> tuple[Array, Any]:
    return favoured_sign(model) * spin_moments(model)[0], NO_FLAGS


def magnetization(model: Model) -> Array:
    r"""The magnetisation of the incoherent state, by Newton's method.

    $$m_0 = \tanh[\beta (J m_0 + h)]$$

    Args:
        model: with any sources and the field h, or with a `Law` that is symmetric under rotation.
            Its parameters may be arrays, which broadcast.

    Returns:
        $m_0$ for each model. It has the sign of h; at h = 0 it is the largest root.

    Examples:
        >>> print(f"{ik.theory.magnetization(ik.Model(J=0.8)):.6f}")
        0.890643
    """
    if (model := linear_model_or_law(model, "magnetization")).law:
        return evaluate_law(any_law.magnetization, model)
    return evaluate(_magnetization, model, elementwise=True)


def ou_onset(model: Model) -> Onset:
    """K_c = 1 / R(0). At m0 = 0 that is the paper's 1 / ((mu + beta gamma) chi_gamma).

    G decreases, so Im R(i w) < 0 for every w > 0 and the onset is stationary.
    """
    m0, variance = spin_moments(model)
    loop = open_loop(model, m0, variance)
    inverse_chi_0, inverse_chi_gamma = closed_inverse(
        model, xp.stack([0 * model.gamma, model.gamma])
    )
    stiffness = inverse_chi_0 - loop.feedback
    unstable = stiffness < 0
    # Multiplied out, 1 / R(0) is regular at D = 0, where an undamped mode grows at any K > 0.
    idle = ~is_mixed(model, m0) | ((m0 == 0) & (stiffness == 0))
    stiffness = xp.where(idle | ((model.mu == 0) & (inverse_chi_0 == 0)), 1, stiffness)
    gain = loop.fast * stiffness + loop.slow * inverse_chi_gamma
    K_c, ratio = stiffness * inverse_chi_gamma / gain, model.mu * m0 * inverse_chi_gamma / gain
    lam_c = xp.where(model.mu > 0, inverse_chi_0 / model.mu, xp.inf)
    # gain = 0: either R = 0 and K_c = inf, or gamma = D = 0 and Z and W are degenerate.
    K_c = xp.where(gain != 0, K_c, lam_c)
    ratio = xp.where(gain != 0, ratio, xp.where((model.mu > 0) & (model.lam == 0), m0, 0))
    K_c, frequency, ratio = (xp.where(unstable, xp.nan, x) for x in (K_c, 0.0, ratio))
    return Onset(K_c, frequency, ratio, unstable, lam_c)


def kernel_onset(
    model: Model, G: Kernel | None, oscillating: bool, with_lam_c: bool
) -> tuple[Onset, Array]:
    m0, variance = spin_moments(model)
    G, loop, mixed = kernel_of(model, G), open_loop(model, m0, variance), is_mixed(model, m0)
    found = instabilities(G, loop, oscillating, with_K=True, with_lam_c=with_lam_c)
    cases = (found.loops, found.frequencies, xp.array([mixed, False]))
    points = lax.map(
        lambda case: crossing_at(G, *case), jax.tree.map(lambda x: x[: 1 + with_lam_c], cases)
    )
    gain, unstable = points.value.real[0], found.unstable_by_lam
    K_c = xp.where(gain > 0, 1 / gain, xp.inf)
    ratio = xp.where(mixed & (gain > 0), K_c * model.mu * m0 * xp.abs(points.slow[0]), 0)
    certain = found.certain[0] & found.decided & xp.isfinite(gain)
    K_c, frequency, ratio = (
        xp.where(certain & ~unstable, x, xp.nan) for x in (K_c, points.frequency[0], ratio)
    )
    chi = xp.where(found.certain[1] & with_lam_c, points.value.real[-1], xp.nan)
    flags = Status.LAM.where(unstable) | Status.RESONANCE.where(~certain & ~unstable)
    flags |= Status.LAM_C.where(with_lam_c & certain & xp.isnan(chi))
    lam_c = 1 / (model.mu * xp.maximum(chi, 0))
    lam_frequency = xp.where(xp.isnan(chi), chi, points.frequency[-1]) if oscillating else None
    return Onset._with_extra(K_c, frequency, ratio, unstable, lam_c, lam_frequency), flags


def closed_onset(model: Model) -> tuple[Onset, Array]:
    found = ou_onset(model)
    return found, Status.LAM.where(found.unstable_by_lam)


def _law_onset(model: Model, law: LawCode, wanted: str | None) -> tuple[Onset, Array]:
    along_lam = np.array([False] if wanted else [False, True])
    found, flags = lax.map(lambda x: any_law.threshold(model, law, x, wanted != "K_c"), along_lam)
    in_K = (x[0] for x in found)
    return Onset._with_extra(*in_K, found.value[-1], found.frequency[-1]), flags.any(0)


def _onset(model: Model, function: str, G: Kernel | None, field: str | None = None) -> Any:
    if (model := linear_model_or_law(model, function, G)).law:
        reported = Status.UNSTABLE if field is None else None
        return evaluate_law(_law_onset, model, field=field, reported=reported, wanted=field)
    reported = Status.LAM if field is None else None
    if has_closed_form(model, G):
        return evaluate(closed_onset, model, field=field, reported=reported, elementwise=True)
    options = {"oscillating": may_oscillate(model, G), "with_lam_c": field is None}
    return evaluate(kernel_onset, model, G=G, field=field, reported=reported, **options)


def onset(model: Model, *, G: Kernel | None = None) -> Onset:
    r"""The first instability of the incoherent state: the least K > 0 with $K R(i\omega) = 1$.

    $$R(s) = (1 - m_0^2)(\mu + \beta\gamma)\,\chi_{\gamma+s}
    + \frac{\mu m_0^2 \chi_s}{1 - \mu\lambda\chi_s}$$

    Args:
        model: with any sources and the field h, or with a `Law` that is symmetric under rotation.
            Its parameters may be arrays, which broadcast. `model.K` is not used.
        G: a correlation function of one time, written with `jax.numpy`. It replaces that of
            `model.D` and `model.tau`; those of the model's sources still multiply it.

    Returns:
        An `Onset`. A NaN that `unstable_by_lam` does not explain comes with a warning outside jit.

    Examples:
        >>> found = ik.theory.onset(ik.Model(J=0.8))
        >>> print(f"{found.K_c:.4f} {found.mode_ratio:.4f} {found.lam_c:.4f}")
        1.1059 0.8462 1.1640
    """
    return _onset(model, "onset", G)


def critical_coupling(model: Model, *, G: Kernel | None = None) -> Array:
    r"""The K above which the incoherent state is unstable. For a steady onset,

    $$\frac{1}{K_c} = (1 - m_0^2)(\mu + \beta\gamma)\,\chi_\gamma
    + \frac{\mu m_0^2 \chi_0}{1 - \mu\lambda\chi_0}.$$

    If G oscillates, an onset at a finite frequency may come first, and is then returned.

    Args:
        model: with any sources and the field h, or with a `Law` that is symmetric under rotation.
            Its parameters may be arrays, which broadcast. `model.K` is not used.
        G: a correlation function of one time, written with `jax.numpy`. It replaces that of
            `model.D` and `model.tau`; those of the model's sources still multiply it.

    Returns:
        $K_c$ for each model. NaN, with a warning outside jit, if lam alone orders the phases, or if
        the lowest onset is not certain.

    Examples:
        >>> print(f"{ik.theory.critical_coupling(ik.Model()):.5f}")
        0.92814
    """
    return _onset(model, "critical_coupling", G, "K_c")


def mode_ratio(model: Model, *, G: Kernel | None = None) -> Array:
    r"""The ratio of the two coherences in the mode that grows at the threshold. For a steady onset,

    $$\frac{r}{r_m} = \frac{\mu K_c |m_0| \chi_0}{1 - \mu\lambda\chi_0}.$$

    Args:
        model: with any sources and the field h, or with a `Law` that is symmetric under rotation.
            Its parameters may be arrays, which broadcast.
        G: a correlation function of one time, written with `jax.numpy`. It replaces that of
            `model.D` and `model.tau`; those of the model's sources still multiply it.

    Returns:
        The ratio for each model; NaN where `critical_coupling` is.

    Examples:
        >>> print(f"{ik.theory.mode_ratio(ik.Model(J=0.8)):.5f}")
        0.84619
    """
    return _onset(model, "mode_ratio", G, "mode_ratio")


def white_noise_coupling(model: Model) -> Array:
    r"""The threshold at $\tau = 0$. Without sources, and for $m_0 = \lambda = 0$,

    $$K_c = \frac{2 (D + \gamma)}{\mu + \beta\gamma}.$$

    Args:
        model: with any sources and the field h, or with a `Law` that is symmetric under rotation.
            Its parameters may be arrays, which broadcast. Its sources stay as they are.

    Returns:
        $K_c$ for each model.

    Examples:
        >>> print(f"{ik.theory.white_noise_coupling(ik.Model()):.4f}")
        1.3333
    """
    return critical_coupling(linear_model_or_law(model, "white_noise_coupling").replace(tau=0.0))


def response_of(model: Model, G: Kernel | None) -> tuple[Array, Any]:
    gain = model.mu + model.beta * model.gamma
    if has_closed_form(model, G):
        return gain / closed_inverse(model, model.gamma), NO_FLAGS
    value = gain * kernel_moment(kernel_of(model, G), 0, model.gamma) / 2
    return value, Status.INTEGRAL.where(xp.isnan(value))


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
        return rise / (a + damping) ** 2 / 2, NO_FLAGS
    # One integrand, so that its convergence is checked as a whole.
    gain, whole = model.mu + model.beta * gamma, kernel_of(model, G)
    value = kernel_moment(lambda t: (model.beta - gain * t) * whole(t), 0, gamma) / 2
    return value, Status.INTEGRAL.where(xp.isnan(value))


def _response_slope(model: Model, G: Kernel | None) -> tuple[Array, Any]:
    return slope_of_response(model, model.gamma, G)


def response(model: Model, *, G: Kernel | None = None) -> Array:
    r"""The paper's response function, which is $1 / K_c$ for a steady onset at $m_0 = 0$.

    $$F(\gamma) = (\mu + \beta\gamma)\,\chi_\gamma$$

    Args:
        model: with any sources and the field h. Its parameters may be arrays, which broadcast.
        G: a correlation function of one time, written with `jax.numpy`. It replaces that of
            `model.D` and `model.tau`; those of the model's sources still multiply it.

    Returns:
        F at the gamma of each model.

    Examples:
        >>> print(f"{1 / ik.theory.response(ik.Model()):.5f}")
        0.92814
    """
    return evaluate(response_of, linear_model(model, "response"), G=G)


def response_slope(model: Model, *, G: Kernel | None = None) -> Array:
    r"""The slope of `response`, which is 0 at the optimal rate.

    $$F'(\gamma) = \frac12 [\beta M_0(\gamma) - (\mu + \beta\gamma) M_1(\gamma)]$$

    Args:
        model: with any sources and the field h. Its parameters may be arrays, which broadcast.
        G: a correlation function of one time, written with `jax.numpy`. It replaces that of
            `model.D` and `model.tau`; those of the model's sources still multiply it.

    Returns:
        F' at the gamma of each model.

    Examples:
        >>> print(ik.theory.response_slope(ik.Model(gamma=1)) > 0)
        True
    """
    return evaluate(_response_slope, linear_model(model, "response_slope"), G=G)
