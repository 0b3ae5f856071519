"""Clusters of identical groups: EM and k-means."""
