"""The numbers printed in the paper. They are for comparison only: nothing is computed from them."""

from typing import NamedTuple

CITATION = 'Hayashi Reon, "Memory-induced optimal switching in a dynamic Ising–Kuramoto model"'


class Printed(NamedTuple):
    value: float
    low: float | None = None
    high: float | None = None


class PrintedOptimum(NamedTuple):
    gamma: Printed
    K_min: Printed
    fitted_gamma: Printed
    fitted_K_min: Printed
    valid_fraction: Printed


K_C = Printed(0.92814)
COS_DPSI = Printed(-1)
M0 = Printed(0.890643)
K_C_MAGNETISED = Printed(1.105862)
MODE_RATIO = Printed(0.846193)
WHITE_NOISE_LIMIT = Printed(1)
EXPONENT = Printed(0.25)

# By tau.
OPTIMA = {
    0.75: PrintedOptimum(
        Printed(2.629),
        Printed(0.93665),
        Printed(2.620, 2.516, 2.715),
        Printed(0.9426, 0.9370, 0.9456),
        Printed(0.455),
    ),
    1.0: PrintedOptimum(
        Printed(1.826),
        Printed(0.91600),
        Printed(1.738, 1.654, 1.816),
        Printed(0.9160, 0.9132, 0.9187),
        Printed(0.838),
    ),
    1.5: PrintedOptimum(
        Printed(1.024),
        Printed(0.87545),
        Printed(1.053, 0.863, 1.246),
        Printed(0.8737, 0.8649, 0.8805),
        Printed(0.969),
    ),
}
