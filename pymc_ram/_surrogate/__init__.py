"""Learning a block's black boxes from few calls: the way to a mode, where to call next, and the fit.

Arrays have the point as their first axis.
"""
