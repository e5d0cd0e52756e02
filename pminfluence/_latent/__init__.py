"""Integrating latent effects out of a joint density."""
