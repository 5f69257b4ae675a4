"""`sample_until`: chains that advance in stretches, anywhere, until their draws are enough."""
