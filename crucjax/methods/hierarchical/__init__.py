"""The Bayesian model that `auto` fits, with every scale learned from the data.

Group m, in cluster k, has the coefficients `μ + δ_k + Γ·c_m + L·u_m/√w_m`, and noise of precision
τ_m. The cluster's offset δ_k and the member's deviation u_m are normal; w_m gives the deviations
Student's tails; and Γ carries the group's context c_m. Shared columns have one coefficient for all.

Every coefficient is integrated out exactly, given the memberships and the scales, and those are
iterated to a fixed point.
"""
