"""`check`."""

import os
import platform
import re
from importlib import metadata
from typing import Any

import jax

from .._support import jsonable
from .._support.host import nvidia_driver_version
from .._version import __version__
from ..engine.hardware import Hardware, local_hardware, warn_once_of_unused_gpu
from ..ensemble import selfcheck
from ..errors import RunError
from .output import print_records

# Enough seeds to fill one device.
_CPU_SEEDS, _GPU_SEEDS = 8, 512
_PACKAGES = re.compile(r"jax.*|nvidia.*|numpy|scipy|xarray|h5.*|optax|distributed")
_SETTINGS = re.compile(r"(JAX_|XLA_|ISING_KURAMOTO_).*|CUDA_VISIBLE_DEVICES|SLURM_(CPUS|MEM)_PER.*")


def _installation(hardware: Hardware) -> dict[str, Any]:
    """What a bug report needs."""
    versions = {(found.name or "").lower(): found.version for found in metadata.distributions()}
    return {
        "unused_gpu": hardware.unused_gpu,
        "package_version": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
        "cores": hardware.cores,
        "free_bytes": hardware.free_bytes,
        "nvidia_driver": nvidia_driver_version(),
        "packages": {k: v for k, v in sorted(versions.items()) if _PACKAGES.fullmatch(k)},
        "environment": {k: v for k, v in sorted(os.environ.items()) if _SETTINGS.fullmatch(k)},
    }


def _require_one_cuda_plugin() -> None:
    """Before JAX loads them: it would take the runtime of one and the kernels of another."""
    names = ((found.name or "").lower().replace("_", "-") for found in metadata.distributions())
    plugins = sorted({name for name in names if re.fullmatch(r"jax-cuda\d+-(plugin|pjrt)", name)})
    if len({name.split("-")[1] for name in plugins}) > 1:
        raise RunError(
            f"JAX has plugins for two versions of CUDA ({', '.join(plugins)}), which clash: "
            "uninstall those of one version. Where JAX already sees the GPU, install this package "
            "without an extra."
        )


def check_devices(as_json: bool) -> bool:
    _require_one_cuda_plugin()
    devices = jax.local_devices()
    hardware = local_hardware()
    warn_once_of_unused_gpu(hardware)
    reports: list[dict[str, Any]] = []
    for device in devices:
        with jax.default_device(device):
            checks = [c._asdict() | {"passed": c.passed} for c in selfcheck.comparisons()]
        reports.append(
            {
                "device": f"{device.platform}:{device.id}",
                "kind": device.device_kind,
                "runtime": device.client.platform_version,
                "compute_capability": getattr(device, "compute_capability", None),
                "memory": device.memory_stats(),
                "checks": checks,
            }
        )
    rate = selfcheck.throughput(_CPU_SEEDS if hardware.is_cpu else _GPU_SEEDS * len(devices))
    passed = all(row["passed"] for report in reports for row in report["checks"])
    if as_json:
        facts: dict[str, Any] = {"passed": passed, "unit_steps_per_second": rate}
        facts |= _installation(hardware)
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
