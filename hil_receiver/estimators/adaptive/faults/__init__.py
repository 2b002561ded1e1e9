"""Finds where the levels disagree with the model, and says so. docs/faults.md has the tests."""
