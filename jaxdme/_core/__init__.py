"""JAX plumbing shared by every layer. Nothing here knows what a model is."""
