"""Analyses of a traced model: what theta and the uniforms reach, and where it jumps or blows up."""
