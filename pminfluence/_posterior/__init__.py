"""Diagnostics from posterior draws."""
