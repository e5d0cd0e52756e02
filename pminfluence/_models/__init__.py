"""Users' PyMC and Bambi models: reading one, its objective, and its mode."""
