"""`sample_until`, `sample_on` and `resume`, on one engine that advances chains in segments, anywhere."""
