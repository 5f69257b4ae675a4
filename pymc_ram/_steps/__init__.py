"""The step methods: PyMC's contract and argument checks, around one `Block` each."""
