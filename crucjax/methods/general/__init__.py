"""The clustering methods' model in full: any family, membership, and a variance for each cluster.

A group is in cluster k with the probability that `membership` gives. Its coefficients are then
`μ_k + L·u`, with u standard normal, and its rows follow their family. `em` and `kmeans` have no L.
Gaussian rows with neither option need none of this, and stay in `mixture/` and `mixed/`.
"""
