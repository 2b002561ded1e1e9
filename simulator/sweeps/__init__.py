"""Monte Carlo studies: a plan, its trials, the workers, the saved state, tables and plots."""
