"""The frame, the TX driver, synchronisation, capture and calibration."""
