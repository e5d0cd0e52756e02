"""What every layer uses: errors, notes, the budget and compatibility."""
