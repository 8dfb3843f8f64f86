"""Scalar loops in float64, with one trajectory on each core."""

import dataclasses

import numba
import numpy as np

from ..timing import Task


@numba.njit(fastmath=True)
def _fields(cos: np.ndarray, sin: np.ndarray, sigma: np.ndarray) -> tuple[float, ...]:
    m = x = y = x_m = y_m = 0.0
    N = len(sigma)
    for i in range(N):
        m += sigma[i]
        x += cos[i]
        y += sin[i]
        x_m += sigma[i] * cos[i]
        y_m += sigma[i] * sin[i]
    return m / N, x / N, y / N, x_m / N, y_m / N


@numba.njit(fastmath=True)
def _trajectory(parameters: tuple, K: float, N: int, steps: int, dt: float, seed: int) -> float:
    J, _, lam, beta, gamma, D, tau, mu = parameters
    np.random.seed(seed)
    theta, sigma, eta = np.zeros(N), np.ones(N), np.sqrt(D / tau) * np.random.randn(N)
    cos, sin, total = np.cos(theta), np.sin(theta), 0.0
    kept = np.exp(-dt / tau)
    kick = np.sqrt(D / tau * (1 - kept**2))
    m, x, y, x_m, y_m = _fields(cos, sin, sigma)
    for step in range(steps):
        for stage in range(2):
            for i in range(N):
                pull_x, pull_y = K * sigma[i] * x_m + lam * x, K * sigma[i] * y_m + lam * y
                half = mu * dt / 2 * (pull_y * cos[i] - pull_x * sin[i])
                at = theta[i] = theta[i] + half
                if stage == 0:
                    following = kept * eta[i] + kick * np.random.randn()
                    theta[i] += dt / 2 * (eta[i] + following)
                    eta[i], at = following, theta[i] + half
                cos[i], sin[i] = np.cos(at), np.sin(at)
            m, x, y, x_m, y_m = _fields(cos, sin, sigma)
        for i in range(N):
            u = np.random.random()
            # No flip is more likely than gamma dt, so most units need no exponential.
            if u < gamma * dt:
                h = J * m + K * (x_m * cos[i] + y_m * sin[i])
                if u < 1 - np.exp(-gamma * dt / 2 * (1 - sigma[i] * np.tanh(beta * h))):
                    sigma[i] = -sigma[i]
        m, x, y, x_m, y_m = _fields(cos, sin, sigma)
        if step >= steps // 2:
            total += np.hypot(x_m, y_m)
    return total / (steps // 2)


@numba.njit(parallel=True)
def _all(parameters: tuple, K: np.ndarray, seeds: int, N: int, steps: int, dt: float) -> np.ndarray:
    result = np.empty(len(K) * seeds)
    for job in numba.prange(len(result)):
        point, seed = divmod(np.int64(job), seeds)
        result[job] = _trajectory(parameters, K[point], N, steps, dt, seed)
    return result.reshape(len(K), seeds)


def run(task: Task) -> np.ndarray:
    return _all(dataclasses.astuple(task.model), task.K, task.seeds, task.N, task.steps, task.dt)
