"""Plots on arviz-plots, a file for each."""
