"""What a fit says about the population: standard errors, spreads, likelihood, and tests.

All of it follows from a model's sums and estimates, in NumPy. So it is worked out only when it is
asked for, needs no JAX, and serves saved models of any age.
"""
