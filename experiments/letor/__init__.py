"""The paper's protocol on ranking data, for ranking.py and size_sweep.py."""
