"""Small helpers that every part uses. Importing this folder does not import JAX."""
