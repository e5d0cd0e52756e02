"""The regressions of `fit`: their objectives, how they are solved, and what only they have."""
