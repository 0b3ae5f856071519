"""Pure JAX numerics that every method shares."""
