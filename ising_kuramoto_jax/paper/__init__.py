"""The paper's experiments, its published values, and the report that compares them."""
