"""Packets of any known waveform: finding them in a capture, and making frames of them."""
