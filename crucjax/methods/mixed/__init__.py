"""Clusters whose members vary: a mixture of random-slopes models."""
