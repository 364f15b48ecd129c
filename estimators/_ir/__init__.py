"""Programs: the adapter to JAX, an interpreter, and rewrites that keep the meaning."""
