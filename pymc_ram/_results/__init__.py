"""The format in which a run stores its kernels, and the reading, plotting and joining of finished runs."""
