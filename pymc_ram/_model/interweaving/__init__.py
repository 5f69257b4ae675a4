"""Interweaving: a block's move that carries other variables along (Yu and Meng, 2011)."""
