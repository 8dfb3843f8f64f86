"""Numerical methods that know nothing of the model: roots, derivatives, float64 and status."""
