"""The step methods: PyMC's contract and argument checks, round one `Block` each."""
