"""Channel models and files, the twin, emulated radios and Monte Carlo studies.

The names in `__all__` are the public interface; the rest is internal.
"""

from simulator.channels.files import load_channels
from simulator.channels.source import open_channels
from simulator.sweeps.result import Sweep, sweep

__all__ = ["Sweep", "load_channels", "open_channels", "sweep"]
