"""The memory of a free phase: G(t), its Laplace transform chi, and how to evaluate formulas of them."""
