"""What the results of both halves are made of: units, verdicts and sets of units."""
