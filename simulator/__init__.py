"""Channel models and files, the twin, emulated radios and Monte Carlo studies."""
