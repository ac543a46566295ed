"""What every layer shares: checks, limits, results, seeds, status and progress."""
