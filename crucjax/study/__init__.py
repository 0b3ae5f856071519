"""Tools for research: simulated data, and training through a fit."""
