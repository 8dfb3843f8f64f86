"""Sources of phase noise, for `Model(noise=[...])`. They add to the model's own OU noise."""

from .source import Random, Source
from .sources import OU, Bimodal, Frequencies, Gaussian, Lorentzian, Telegraph, White

__all__ = [
    "OU",
    "Bimodal",
    "Frequencies",
    "Gaussian",
    "Lorentzian",
    "Random",
    "Source",
    "Telegraph",
    "White",
]
