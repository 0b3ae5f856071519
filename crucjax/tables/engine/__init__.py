"""Sums in, estimates out. It calls the methods and `selection` as a user would."""
