"""The stored format, and reading, plotting and joining finished runs."""
