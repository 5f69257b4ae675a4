"""The step methods. Each checks its arguments, and adapts one `Block` of variables to PyMC's interface."""
