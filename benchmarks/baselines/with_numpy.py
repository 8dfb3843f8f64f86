"""float32 arrays over K and the units, with shared noise, and one seed on each core."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..timing import CORES, Task


def _one_seed(task: Task, seed: int) -> np.ndarray:
    p, dt, rng = task.model, task.dt, np.random.default_rng(seed)
    K = task.K.astype(np.float32)[:, None]
    theta, sigma = np.zeros((len(K), task.N), np.float32), np.ones((len(K), task.N), np.float32)
    eta = math.sqrt(p.D / p.tau) * rng.standard_normal(task.N, np.float32)
    kept = math.exp(-dt / p.tau)
    kick = math.sqrt(p.D / p.tau * (1 - kept**2))

    def mean(values: np.ndarray) -> np.ndarray:
        return values.mean(axis=1, keepdims=True)

    def velocity(cos: np.ndarray, sin: np.ndarray) -> np.ndarray:
        x = sigma * (K * mean(sigma * cos)) + p.lam * mean(cos)
        y = sigma * (K * mean(sigma * sin)) + p.lam * mean(sin)
        return p.mu * (y * cos - x * sin)

    cos, sin, total = np.cos(theta), np.sin(theta), 0.0
    for step in range(task.steps):
        following = kept * eta + kick * rng.standard_normal(task.N, np.float32)
        theta += dt / 2 * (eta + following)
        eta, first = following, velocity(cos, sin)
        predicted = theta + dt * first
        theta += dt / 2 * (first + velocity(np.cos(predicted), np.sin(predicted)))
        cos, sin = np.cos(theta), np.sin(theta)
        h = p.J * mean(sigma) + K * mean(sigma * cos) * cos + K * mean(sigma * sin) * sin
        stays = np.exp(-p.gamma * dt / 2 * (1 - sigma * np.tanh(p.beta * h)))
        sigma *= np.copysign(np.float32(1), stays - rng.random(task.N, np.float32))
        if step >= task.steps // 2:
            total += np.hypot(mean(sigma * cos), mean(sigma * sin))[:, 0].astype(float)
    return total / (task.steps // 2)


def run(task: Task) -> np.ndarray:
    with ThreadPoolExecutor(CORES) as pool:
        return np.column_stack(list(pool.map(lambda s: _one_seed(task, s), range(task.seeds))))
