"""The benchmark's jobs, and the peers that do them in NumPy, cvxpy and R."""
