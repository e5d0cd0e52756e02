"""A regression with group effects: its rows as a joint for the integrator, and its fit."""
