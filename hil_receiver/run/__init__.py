"""A run: frames in, estimates out, in order and in constant memory."""
