"""A run's warnings, as functions of draws and counts. Nothing here moves a chain or calls a solver."""
