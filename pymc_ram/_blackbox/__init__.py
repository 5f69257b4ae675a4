"""The user's Python in a model: the gate that every call passes, its checks and counts, and `black_box`."""
