"""Helpers for JAX itself. Nothing here knows any statistics."""
