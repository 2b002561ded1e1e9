"""Plumbing that every package uses: errors, limits, types, signals and the compiler."""
