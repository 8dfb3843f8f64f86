"""The linear stability of the incoherent state: K_c, growth rates, gamma* and fluctuations.

Files named for a quantity hold its closed form, for Ornstein–Uhlenbeck noise. Those that end in
`_any_noise` integrate an arbitrary G; for K_c itself, `oscillating_onset` does.
"""

from .critical_coupling import Onset

# Pickles of release 0.2 look for it here.
__all__ = ["Onset"]
