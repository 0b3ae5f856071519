"""The parts of nonlinear.py: its data, its networks and the models that it compares."""
