"""The memory of a free phase: G(t), its Laplace transform chi, and evaluating formulas of them."""
