"""Bench profiles: their keys, and how their TOML files are read."""
