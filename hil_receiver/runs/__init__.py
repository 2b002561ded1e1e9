"""Whole runs: from options to frames, through the pipeline, to a folder and a `Run`."""
