"""Frames in, estimates out, in order and in constant memory."""
