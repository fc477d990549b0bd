"""The marginal likelihood of a design: packing, each method's E step, REML and the score.

`Method.evaluate` is pure. The EM loop calls it between NumPy steps, and `functional` inside a trace.
"""
