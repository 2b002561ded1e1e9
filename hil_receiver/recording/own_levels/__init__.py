"""Sign bits and ADC levels that the user's own receiver saved, in any coding and order."""
