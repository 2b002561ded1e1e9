"""Numeric arrays from the files that people have: NumPy, MATLAB, HDF5, Octave, JSON, text."""
