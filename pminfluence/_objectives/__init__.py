"""What every diagnostic works on: per-case terms, information, and Δ for a scheme."""
