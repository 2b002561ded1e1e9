"""Emulated Plutos, served over the iiod protocol so that real libiio clients can drive them."""
