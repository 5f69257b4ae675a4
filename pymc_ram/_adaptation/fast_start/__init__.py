"""The fast start: what helps the paper's rule during tuning. `schedule` says what runs when.

`benchmarks/fast_start.py` measures what is lost without each of its heuristics.
"""
