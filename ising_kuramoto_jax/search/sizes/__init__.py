"""The search over growing sizes, for models in which held fields do not give the threshold."""
