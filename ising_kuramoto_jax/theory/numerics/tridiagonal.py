"""Many small tridiagonal systems at once, by the Thomas algorithm.

LAPACK's batches wait on XLA's threads, so two of them at once can deadlock a small machine.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def _eliminated(bands: Any, target: Array) -> Array:
    def down(above: Array, row: Any) -> tuple[Array, Array]:
        lower, diagonal, upper, value = row
        reduced = jnp.concatenate([upper, value - lower * above[1:]])
        reduced *= 1 / (diagonal - lower * above[:1])
        return reduced, reduced

    def up(below: Array, reduced: Array) -> tuple[Array, Array]:
        solution = reduced[1:] - reduced[:1] * below
        return solution, solution

    none = jnp.zeros((target.shape[1] + 1, *target.shape[2:]))
    return lax.scan(up, none[1:], lax.scan(down, none, (*bands, target))[1], reverse=True)[1]


def solve_tridiagonal(bands: Array, target: Array) -> Array:
    """Without pivoting. `target` is over (row, right-hand side, system...), and `bands` holds the
    lower, main and upper diagonals over (row, 1, system...), with 0 outside the matrix."""
    lower, diagonal, upper = bands

    def product(x: Array) -> Array:
        return lower * jnp.roll(x, 1, 0) + diagonal * x + upper * jnp.roll(x, -1, 0)

    def transposed(_: Any, x: Array) -> Array:
        return _eliminated((jnp.roll(upper, 1, 0), diagonal, jnp.roll(lower, -1, 0)), x)

    return lax.custom_linear_solve(product, target, lambda _, x: _eliminated(bands, x), transposed)
