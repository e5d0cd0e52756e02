"""The public functions that take a fit or a posterior, or one of each."""
