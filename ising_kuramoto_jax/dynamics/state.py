"""The public state of one population: how it starts, and what can be measured on it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._support.node_labels import has_labels, in_node_order
from .._support.tuples import WithExtra
from ..compilation import run_compiled
from ..errors import InputError, require_choice, require_integer
from ..model import (
    Model,
    ModelOfUnits,
    UnitValues,
    given_fields,
    nodes_of,
    parameters_of,
    per_unit_parameters,
    require_size,
    unit_values,
    with_graph,
    with_stand_ins,
    with_values,
)
from ..noise.ornstein_uhlenbeck import stationary_deviation
from .background import magnetization
from .draws import MAX_UNITS, Purpose, Stream, draw
from .fields import mean_fields
from .forces import MeanFields
from .local_fields import local_fields_of, table_for
from .noise import reveal
from .observables import energy_per_unit, unit_energies, without_fields_of_units
from .population import Population
from .sources import Memory, motion_keys, new_memory
from .units import packed, spins_of, turns_of

STARTS = ("incoherent", "ordered")
_GOLDEN_TURN = np.uint32(0x9E3779B9)  # 2^32 over the golden ratio


class State(NamedTuple):
    """One population of N units.

    Attributes:
        theta: the phases in radians, of shape (N,).
        eta: their Ornstein–Uhlenbeck noise, of shape (N,).
        sigma: the spins, +1 or -1, of shape (N,).

    Examples:
        >>> state = ik.State(theta=np.array([0, np.pi]), eta=np.zeros(2), sigma=np.array([1, -1]))
        >>> print(f"{ik.observe(state).Z_m.real:.1f}")
        1.0
    """

    theta: Array
    eta: Array
    sigma: Array


class NoisyState(WithExtra, State, extra="noise"):
    """A State whose units remember noise sources, in the dict `noise`. It unpacks into three."""

    noise: Memory

    def _replace(self, **changes: Any) -> State:  # type: ignore[override]
        memory = changes.pop("noise", self.noise)
        return with_noise_state(State(*self)._replace(**changes), memory)


def with_noise_state(state: Any, memory: Memory | None) -> State:
    return NoisyState._with_extra(*state, memory) if memory else State(*state)


def memory_of(state: State) -> Memory:
    return getattr(state, "noise", {})


class Observables(NamedTuple):
    """m = <sigma>, Z = <e^(i theta)> and Z_m = <sigma e^(i theta)>, averaged over the units."""

    m: Array
    Z: Array
    Z_m: Array


def float_type(dtype: Any) -> np.dtype:
    try:
        name = np.dtype(dtype).name if dtype is not None else "float32"
    except (TypeError, ValueError, SyntaxError):
        name = dtype
    return np.dtype(require_choice("dtype", name, ("float32", "float64")))


def in_precision(tree: Any, dtype: DTypeLike) -> Any:
    return jax.tree.map(lambda value: jnp.asarray(value, dtype), tree)


def checked_key(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if dtype is None or np.ndim(key) != (0 if typed else 1) or not (typed or dtype == np.uint32):
        raise InputError(
            f"key = {key!r} is not one random key: give jax.random.key(seed), and use jax.vmap "
            "for several."
        )
    return key


def require_single_values(model: Model) -> None:
    for name in (name for name, value in parameters_of(model).items() if np.ndim(value)):
        raise InputError(
            f"model.{name} holds several values: give one, and use jax.vmap for several "
            "populations. For a value for each unit, give ik.PerUnit(values)."
        )


def stream_from(key: Array) -> Stream:
    return Stream(jax.random.bits(key, (2,), jnp.uint32), jnp.zeros(2, jnp.uint32))


def initial_state(
    stream: Stream, model: Model, values: UnitValues, N: int, start: str, dtype: DTypeLike
) -> State:
    phase, of_units = draw(stream, N, dtype, Purpose.INITIAL_PHASE), with_values(model, values)
    eta = stationary_deviation(of_units) * phase.normal
    memory = new_memory(of_units.noise, stream, N, dtype)
    if start == "ordered":
        # XLA would sum constant arrays while it compiles, which takes seconds at large N.
        zeros = 0 * phase.uniform
        return with_noise_state((zeros, eta, zeros + 1), memory)
    model = with_values(model, {name: x.mean() for name, x in values.items()})
    if model.graph is not None:
        model = with_values(model, {"J": 0 * model.J})  # m0 is a mean-field result
    up = draw(stream, N, dtype, Purpose.INITIAL_SPIN).uniform < (1 + magnetization(model)) / 2
    return with_noise_state((math.tau * phase.uniform, eta, 2 * up.astype(dtype) - 1), memory)


def evenly_drawn(state: State, stream: Stream, model: Model, start: str) -> State:
    """The `initial_state` with a stratified memory of the sources, and its phases on a randomly
    shifted golden-ratio lattice. Averages over the units keep their means, and scatter far less."""
    N, dtype = len(state.theta), state.theta.dtype
    turns = (jnp.arange(N, dtype=jnp.uint32) * _GOLDEN_TURN).astype(dtype) * 2.0**-32
    theta = state.theta if start == "ordered" else state.theta[0] + math.tau * turns
    return with_noise_state((theta, *state[1:]), new_memory(model.noise, stream, N, dtype, True))


def init(
    key: Array, model: Model, N: int, *, start: str = "incoherent", dtype: DTypeLike = "float32"
) -> State:
    r"""A new population, whose noise is stationary: $\langle\eta^2\rangle = D / \tau$.

    Args:
        key: a JAX random key.
        model: the parameters, each one number.
        N: the number of units.
        start: "incoherent" has uniform phases and spins of mean $m_0$, or on a graph of mean
            $\tanh \beta h$; "ordered" has every phase 0 and every spin +1. Under any law,
            $m_0$ is the paper's, at the mean of each `PerUnit`.
        dtype: float32, or float64 when JAX has it enabled. `step` keeps it.

    Returns:
        A `State`. With sources, its dict `noise` holds what the units remember of them.

    Examples:
        >>> ik.init(jax.random.key(0), ik.Model(), 100).theta.shape
        (100,)
    """
    N = require_integer("N", N, 1, MAX_UNITS)
    require_size(model, N)
    require_single_values(model)
    require_choice("start", start, STARTS)
    dtype = float_type(dtype)
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError(
            'dtype float64 is off in JAX: call jax.config.update("jax_enable_x64", True) first.'
        )
    values, model = unit_values(model, N), with_stand_ins(model)
    if start == "incoherent":
        has_h = "h" in given_fields(model)
        J, beta, h = _spin_parameters(model.J, model.beta, model.h if has_h else None)
        model = with_values(model, {"J": J, "beta": beta} | ({"h": h} if has_h else {}))
    # Only whether there is a graph counts here, so all graphs share a program.
    model = with_graph(model, None if model.graph is None else ())
    options = {"N": N, "start": start, "dtype": dtype, "code": motion_keys(model.noise, N)}
    return run_compiled(_init, checked_key(key), model, values, **options)  # type: ignore[arg-type]


@jax.custom_jvp
def _spin_parameters(J: Any, beta: Any, h: Any) -> tuple[Any, Any, Any]:
    """The identity. Its derivative raises an error wherever m0 may depend on J, beta or h."""
    return J, beta, h


@_spin_parameters.defjvp
def _refuse_if_magnetised(values: Any, tangents: Any) -> Any:
    coupling = values[0] * values[1]
    if isinstance(coupling, jax.core.Tracer) or np.any(coupling >= 1) or values[2] is not None:
        raise InputError(
            "init cannot be differentiated in J, beta or h: each spin jumps when m0 passes its "
            "random number, so the derivative would be biased. Differentiate theory.magnetization, "
            "or pass them through jax.lax.stop_gradient."
        )
    return values, tangents


def _init(
    key: Array, model: Model, values: UnitValues, N: int, start: str, dtype: DTypeLike
) -> State:
    model, values = in_precision((model, values), dtype)
    return initial_state(stream_from(key), model, values, N, start, dtype)


def observe(state: State) -> Observables:
    r"""The order parameters of a population.

    $$m = \frac1N\sum_j \sigma_j, \qquad Z = \frac1N\sum_j e^{i\theta_j},
    \qquad Z_m = \frac1N\sum_j \sigma_j e^{i\theta_j}$$

    Args:
        state: a `State`, with the units along the last axis; a result of `simulate`, for its final
            state; or earlier times of a run with snapshots.

    Returns:
        A named tuple of the real `m` and the complex `Z` and `Z_m`, over any other axes.

    Examples:
        >>> m, Z, Z_m = ik.observe(ik.State(np.zeros(4), np.zeros(4), np.array([1, 1, 1, -1])))
        >>> print(m, Z)
        0.5 (1+0j)
    """
    return run_compiled(_observe, *_ordered(selected(state, ("theta", "sigma")), None))


def shows_snapshots(run: Any) -> bool:
    """Whether a Dataset stands for its snapshots: it has no final state, or times were selected."""
    has_snapshots = "snapshot_theta" in run
    if "theta" not in run or "time" not in run.coords:
        return has_snapshots and "theta" not in run
    latest, end = float(run.time.max()), float(run.attrs.get("duration", 0))
    is_early = latest < end * (1 - 1e-6)
    if run.time.ndim and "last_time" in run.attrs:  # of a list of times
        is_early &= latest < run.attrs["last_time"]
    elif run.time.ndim:
        # A whole series may end before its run does, but by less than the time between samples.
        is_early &= latest + float(run.attrs.get("every", 0)) < end * (1 + 1e-9)
    if is_early and not has_snapshots:
        raise InputError(
            'the run has only its final state: give it whole, or add record=["snapshots"].'
        )
    return is_early or (has_snapshots and not run.time.ndim)


def selected(state: Any, names: Sequence[str]) -> list[Any]:
    """These parts of a state. Of a run at selected times, they are those of its snapshots."""
    prefix = "snapshot_" * (hasattr(state, "data_vars") and shows_snapshots(state))
    for name in (prefix + name for name in names if not hasattr(state, prefix + name)):
        raise InputError(
            f"the {type(state).__name__} has no {name}: give a State, the result of simulate, or "
            'one of a run with every= and record=["snapshots"].'
        )
    return [getattr(state, prefix + name) for name in names]


def _ordered(parts: list[Any], nodes: np.ndarray | None) -> list[Any]:
    arrays = in_node_order(parts, nodes, "the state")
    return [x if isinstance(x, Array) else np.asarray(x) for x in arrays]


def _observe(theta: Array, sigma: Array) -> Observables:
    phasor = lax.complex(jnp.cos(theta), jnp.sin(theta))
    sigma = jnp.asarray(sigma, phasor.real.dtype)
    return Observables(
        sigma.mean(-1), phasor.mean(-1), (sigma.astype(phasor.dtype) * phasor).mean(-1)
    )


def energy(state: State, model: Model) -> Array:
    r"""The energy of a population.

    $$H = -\frac N2 (J m^2 + K |Z_m|^2 + \lambda |Z|^2)
    - N (h m + h_z \mathrm{Re}\,Z + h_m \mathrm{Re}\,Z_m)$$

    On a graph, the first term is the sum over bonds,

    $$-\frac12 \sum_{ij} W_{ij} [J \sigma_i \sigma_j + (K \sigma_i \sigma_j + \lambda)
    \cos(\theta_i - \theta_j)].$$

    It is this H under any law. Where a coupling is a `PerUnit`, a bond has its two ends' mean.

    Args:
        state: as for `observe`. If its units have labels, those are matched to the graph's nodes.
        model: the couplings, the fields and the graph. A random graph is the one of seed 0, or, if
            `state` is a result of `simulate`, the one of that run. Give a driven parameter its
            value at that time.

    Returns:
        H, over any other axes.

    Examples:
        >>> print(ik.energy(ik.State(np.zeros(4), np.zeros(4), np.ones(4)), ik.Model(J=0.5)))
        -3.0
    """
    parts, nodes, seed = selected(state, ("theta", "sigma")), None, 0
    is_by_node = model.graph is not None or per_unit_parameters(model)
    if is_by_node:
        seed, *others = np.unique(getattr(state, "graph_seed", 0)).tolist()
        if others:
            raise InputError("these runs are on different random graphs: select one at a time.")
        if has_labels(parts):
            nodes = nodes_of(model, _ordered(parts, None)[0].shape[-1], [seed])
    (theta, sigma), table = _ordered(parts, nodes), None
    if is_by_node:
        table = table_for(model, theta.shape[-1], jnp.result_type(theta, 1.0), seed)
    values = unit_values(model, theta.shape[-1], seed)
    values |= model.unit_values if isinstance(model, ModelOfUnits) else {}
    model = with_graph(with_stand_ins(model, values), None)
    return run_compiled(_energy, theta, sigma, model, values, table)


def _energy(theta: Array, sigma: Array, model: Model, values: UnitValues, table: Any) -> Array:
    m, Z, Z_m = _observe(theta, sigma)
    model, values = in_precision((model, values), m.dtype)
    if table is None and not values:
        bonds = energy_per_unit(model, m**2, Z.real**2 + Z.imag**2, Z_m.real**2 + Z_m.imag**2)
    else:
        arrays = jnp.broadcast_arrays(sigma.astype(m.dtype), jnp.cos(theta), jnp.sin(theta))
        felt = MeanFields(*(x[..., None] for x in (m, Z.real, Z.imag, Z_m.real, Z_m.imag)))
        if table is not None:
            local = local_fields_of(table, *(jnp.moveaxis(array, -1, 0) for array in arrays))
            felt = MeanFields(*(jnp.moveaxis(array, 0, -1) for array in local))
        of_units = jax.tree.map(lambda x: x[..., None], model)
        with jax.numpy_rank_promotion("allow"):
            bonds = unit_energies(of_units, values, felt, *arrays).mean(-1)
    model = without_fields_of_units(model, values)
    external = model.h * m + model.h_z * Z.real + model.h_m * Z_m.real
    return theta.shape[-1] * (bonds - external)


def to_population(state: State) -> Population:
    turns = state.theta / math.tau
    units, known = packed(turns, state.sigma), jnp.zeros((), turns.dtype)
    return Population(
        units, state.eta.astype(turns.dtype), known, mean_fields(units), memory_of(state)
    )


def to_state(population: Population, stream: Stream) -> State:
    turns = turns_of(population.units)
    normal = draw(stream, turns.shape[0], turns.dtype, Purpose.HIDDEN_NOISE).normal
    theta = math.tau * (turns - jnp.floor(turns))
    theta = jnp.where(theta >= math.tau, 0, theta)
    eta = reveal(population.eta, population.hidden_variance, normal)
    return with_noise_state((theta, eta, spins_of(population.units)), population.memory)
