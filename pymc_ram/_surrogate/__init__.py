"""The emulator of a block's black boxes: its formula, its fit, its judging, and where to call next.

It sees the model through an `Oracle`, and knows of no chain. Arrays have the point as their first axis.
"""
