"""The phase diagram in (J, K)."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..._support.arrays import value_and_jacobian
from ..._support.jax_settings import default_modes, on_host, own_settings
from ..._support.waiting import waiting_for
from ...errors import InputError, muted
from ...model import Model, checked_parameter, scalar_parameters, with_values
from ..linear.critical_coupling import onset
from ..memory.evaluation import numpy_result
from ..memory.scope import symmetric_model
from .branches import PHASES
from .stationary_density import residual
from .stationary_state import RESOLUTIONS, stationary_state

if TYPE_CHECKING:
    import xarray as xr

_TOLERANCE = 1e-4
_FIRST_MODES = (12, 15)


def _order_parameters(model: Model) -> np.ndarray:
    """(m, r, r_m), with few modes where few are enough."""
    with muted():
        quick = stationary_state(model, modes=_FIRST_MODES, tolerance=_TOLERANCE)
    state = quick if quick.converged else stationary_state(model, tolerance=_TOLERANCE)
    return np.array([state.m, state.r, state.r_m])


def _magnetising_coupling(model: Model, r_m: Array) -> Array:
    """The J above which the state with m = Z = 0 and this r_m becomes magnetised.

    That state does not depend on J, and its response to m is proportional to J.
    """
    model, fields = with_values(model, {"J": 1.0}), np.array([0, 0, r_m])
    _, gain = value_and_jacobian(lambda x: residual(model, x, RESOLUTIONS[0]), fields)
    return 1 / (gain[0, 0] + 1 - gain[0, 1] * gain[1, 0] / gain[1, 1])


def _axis(name: str, values: ArrayLike) -> np.ndarray:
    axis = np.atleast_1d(checked_parameter(name, values))
    if axis.ndim != 1 or axis.size == 0:
        raise InputError(
            f"{name} is not a list of numbers: give one such as np.linspace(0, 1, 21)."
        )
    return axis


@waiting_for("computing the phase diagram")
@default_modes()
def phase_diagram(model: Model, J: ArrayLike, K: ArrayLike) -> "xr.Dataset":
    """The `stationary_state` that is reached from full order, on a grid of J and K.

    Args:
        model: each parameter one number, with no field and only `White` sources.
        J: a list of values.
        K: a list of values.

    Returns:
        A Dataset with `m`, `r`, `r_m` and the name of the `phase` over (J, K); the threshold `K_c`
        over J; and `J_c` over K, above which the state with m = 0 is unstable. At r_m > 0 it shows
        how composite order destroys m. `J_c` is NaN where the state at J = 0 has r > 0 or is
        unresolved, and when the spins are frozen.

    Examples:
        >>> print(ik.theory.phase_diagram(ik.Model(), J=[0.3, 0.8], K=[0.5, 1.3]).phase.values)
        [['incoherent' 'composite']
         ['magnetised' 'mixed']]
    """
    import xarray as xr  # the rest of the theory does not wait for it

    model = symmetric_model(model, "phase_diagram")
    parameters = scalar_parameters(model)
    model, J, K = with_values(model, parameters), _axis("J", J), _axis("K", K)
    with own_settings(), on_host():
        grid = np.array([[_order_parameters(model.replace(J=j, K=k)) for k in K] for j in J])
        K_c = np.asarray(onset(model.replace(J=J)).K_c)
        J_c = np.full(len(K), np.nan)
        for index, k in enumerate(K):
            _, r, r_m = _order_parameters(model.replace(J=0.0, K=k))
            if r == 0 and model.gamma > 0:
                J_c[index] = numpy_result(_magnetising_coupling, model.replace(K=k), r_m)
    names = {pattern: name for name, pattern in PHASES.items()}
    phase = [[names.get(tuple(point > 0), "mixed") for point in row] for row in grid]
    plane = ("J", "K")
    variables = {
        **{name: (plane, grid[..., i]) for i, name in enumerate(("m", "r", "r_m"))},
        "phase": (plane, np.where(np.isnan(grid[..., 0]), "unresolved", phase)),
        "K_c": ("J", K_c),
        "J_c": ("K", J_c),
    }
    fixed = {name: value for name, value in parameters.items() if name not in plane}
    return xr.Dataset(variables, {"J": J, "K": K}, fixed)
