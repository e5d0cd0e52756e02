"""PyTensor differentiates, and NumPy evaluates."""
