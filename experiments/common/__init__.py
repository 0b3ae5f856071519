"""What the experiment scripts share, one job a module."""
