"""Channel models and files, the twin, emulated radios and Monte Carlo studies.

The names in `__all__` are the public interface; the rest is internal.
"""

from simulator.channels.files import load_channels
from simulator.channels.source import open_channels

__all__ = ["load_channels", "open_channels"]
