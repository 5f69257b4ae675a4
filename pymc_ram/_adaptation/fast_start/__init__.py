"""The fast start: searches and estimates that find S far sooner than the adaptation rule would alone.

It repeats a cycle of phases, and `schedule` says which runs when.
"""
