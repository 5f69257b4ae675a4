"""Reading, plotting and extending finished runs."""
