"""The step methods: PyMC's contract, argument checks, and per-chain state."""
