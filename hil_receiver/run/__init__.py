"""Old import paths, until their users have moved to `pipeline`."""
