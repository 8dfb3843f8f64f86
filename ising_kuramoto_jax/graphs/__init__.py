"""Who is coupled to whom, for `Model(graph=...)`: lattices, random graphs and your own."""

from .families import ErdosRenyi, Lattice, RandomRegular, ScaleFree, Triangular
from .graph import Graph

__all__ = ["ErdosRenyi", "Graph", "Lattice", "RandomRegular", "ScaleFree", "Triangular"]
