"""Gridless paths and low rank together, with nothing to tune."""

from hil_receiver.estimators.adaptive.result import solve

__all__ = ["solve"]
