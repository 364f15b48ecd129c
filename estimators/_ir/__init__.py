"""dsim's form of a jaxpr: its conversion, an interpreter, and rewrites that keep its meaning."""
