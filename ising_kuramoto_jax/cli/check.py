"""`check`."""

from typing import Any

import jax

from .. import jsonable
from ..ensemble import selfcheck
from ..errors import warn
from .output import print_records

# Enough seeds to fill one device.
_CPU_SEEDS, _GPU_SEEDS = 8, 512


def check_devices(as_json: bool) -> bool:
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    unused_gpu = on_cpu and selfcheck.nvidia_driver_present()
    if unused_gpu:
        warn(
            "an NVIDIA driver is present, but JAX runs on the CPU. Install this package with the "
            'extra "cuda13" or "cuda12", and unset JAX_PLATFORMS.'
        )
    reports: list[dict[str, Any]] = []
    for device in devices:
        with jax.default_device(device):
            checks = [c._asdict() | {"passed": c.passed} for c in selfcheck.comparisons()]
        reports.append(
            {
                "device": f"{device.platform}:{device.id}",
                "kind": device.device_kind,
                "checks": checks,
            }
        )
    rate = selfcheck.throughput(_CPU_SEEDS if on_cpu else _GPU_SEEDS * len(devices))
    passed = all(row["passed"] for report in reports for row in report["checks"])
    if as_json:
        facts = {"passed": passed, "unit_steps_per_second": rate, "unused_gpu": unused_gpu}
        print(jsonable.as_json(facts | {"jax_version": jax.__version__, "devices": reports}))
        return passed
    for report in reports:
        print_records(
            f"Device {report['device']} ({report['kind']}), JAX {jax.__version__}", report["checks"]
        )
    print(
        f"\nThroughput: {rate:.3g} unit-steps a second ({1e9 / rate:.3g} ns each), on all devices."
    )
    print("All checks passed." if passed else "MISMATCH: do not trust results from this machine.")
    return passed
