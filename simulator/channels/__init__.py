"""Where simulated channels come from: models and files."""
