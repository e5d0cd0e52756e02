"""Tests, model comparison, fragility and unmasking."""
