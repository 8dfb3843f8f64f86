"""The kernels in the loop of a compiled program, and the bytes that each moves.

Bytes are a kernel's operands and results, ignoring caches. A kernel that only takes slices of
a buffer, or updates one in place, is charged for the slices.
"""

import math
import re
from typing import NamedTuple

_FREE = {"parameter", "get-tuple-element", "tuple", "constant", "bitcast", "opt-barrier"}
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([\w-]+)\((.*?)\)(?:, (.*))?$")


class Instruction(NamedTuple):
    name: str
    size: int  # of its result
    operation: str
    operands: list[str]
    attributes: str
    is_root: bool


class Kernel(NamedTuple):
    name: str
    bytes: int


Computation = dict[str, Instruction]


def _size(shapes: str) -> int:
    return sum(
        max(int(bits or 8) // 8, 1) * math.prod(int(n) for n in dims.split(",") if n)
        for bits, dims in re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    )


def _computations(text: str) -> dict[str, Computation]:
    found: dict[str, Computation] = {}
    for name, lines in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        matches = filter(None, map(_INSTRUCTION.match, lines.splitlines()))
        found[name] = {
            m[2]: Instruction(
                m[2], _size(m[3]), m[4], re.findall(r"%([\w.-]+)", m[5]), m[6] or "", bool(m[1])
            )
            for m in matches
        }
    return found


def _read(fused: Computation, value: Instruction) -> int:
    total = 0
    for user in (user for user in fused.values() if value.name in user.operands):
        if user.operation == "bitcast":
            total += _read(fused, user)
        elif user.operands[0] == value.name and user.operation in ("slice", "dynamic-slice"):
            total += user.size
        elif user.operands[0] != value.name or user.operation != "dynamic-update-slice":
            return value.size
    return min(total, value.size)


def _written(fused: Computation, value: Instruction) -> int:
    if value.operation in ("tuple", "bitcast"):
        return sum(_written(fused, fused[name]) for name in value.operands)
    in_place = value.operation == "dynamic-update-slice"
    return fused[value.operands[1]].size if in_place else value.size


def _called(instruction: Instruction, role: str) -> str:
    return re.findall(rf"\b{role}=%([\w.-]+)", instruction.attributes)[0]


def _kernels(computations: dict[str, Computation], name: str) -> list[Kernel]:
    body, kernels = computations[name], []
    for step in body.values():
        if step.operation == "fusion":
            fused = computations[_called(step, "calls")]
            moved = sum(_read(fused, i) for i in fused.values() if i.operation == "parameter")
            moved += sum(_written(fused, i) for i in fused.values() if i.is_root)
            kernels.append(Kernel(step.name, moved))
        elif step.operation in ("call", "while"):
            role = "body" if step.operation == "while" else "to_apply"
            kernels += _kernels(computations, _called(step, role))
        elif step.operation not in _FREE:
            kernels.append(Kernel(step.name, step.size + sum(body[o].size for o in step.operands)))
    return kernels


def step_kernels(text: str) -> list[Kernel]:
    """Of the loop that moves the most bytes in a pass. A copy counts as a kernel."""
    computations = _computations(text)
    loops = [i for c in computations.values() for i in c.values() if i.operation == "while"]
    bodies = [_kernels(computations, _called(loop, "body")) for loop in loops]
    return max(bodies, key=lambda kernels: sum(kernel.bytes for kernel in kernels))


def visits_host(text: str) -> bool:
    """Whether the program has a callback, a branch, or a loop whose length it must ask for."""
    steps = [i for computation in _computations(text).values() for i in computation.values()]
    return "callback" in text or any(
        i.operation in ("while", "conditional") and "known_trip_count" not in i.attributes
        for i in steps
    )
