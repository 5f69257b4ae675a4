"""Every warning of a run, as a function of draws and counts. Nothing here moves a chain or calls a solver."""
