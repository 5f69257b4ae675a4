"""How the package uses Numba: compiled routines that call each other by address, whatever their arguments."""
