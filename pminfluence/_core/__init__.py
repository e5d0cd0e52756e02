"""What every layer uses: errors, notes, the budget, threads and compatibility."""
