"""The linear theory of any law that is symmetric under rotation, from its methods alone.

`background` finds the incoherent state, `harmonics` the linear equations about it, and `roots`
their leading root. `threshold` follows that root along K or lam, and `optimum` K_c along gamma.
"""
