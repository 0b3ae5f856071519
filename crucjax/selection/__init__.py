"""Choosing sizes and budgets from training rows alone."""
