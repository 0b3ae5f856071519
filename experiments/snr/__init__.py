"""Error against noise, for noise_sweep.py, its NumPy twin and auto_designs.py."""
