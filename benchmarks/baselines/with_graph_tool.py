"""graph-tool's noisy Kuramoto model, which has no spins. Run by a Python that has graph-tool.

It reads edges from its standard input, and prints the nanoseconds of a unit's Euler step.
"""

import sys
import time

import graph_tool
import numpy as np
from graph_tool.dynamics import KuramotoState

_STEPS, _DT = 500, 0.02

graph = graph_tool.Graph(directed=False)
graph.add_edge_list(np.loadtxt(sys.stdin, int))
state = KuramotoState(graph, omega=0, w=0.25, sigma=1)
state.solve_euler(_DT, _DT)
started = time.perf_counter()
state.solve_euler(_STEPS * _DT, _DT)
print(1e9 * (time.perf_counter() - started) / _STEPS / graph.num_vertices())
