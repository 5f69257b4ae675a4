"""`sample_until`, `sample_on` and `resume`, and the engine under them, which advances chains in segments."""
