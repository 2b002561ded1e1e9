"""pytest fixtures for integration tests against the twin."""
