"""From a model and a block of its variables to one compiled log density."""
