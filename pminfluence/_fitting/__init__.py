"""From data or a PyMC model to a Fit."""
