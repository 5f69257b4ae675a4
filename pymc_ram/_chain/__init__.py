"""One chain's life, apart from PyMC's step class."""
