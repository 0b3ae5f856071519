"""What follows from a fit: new groups, uncertainty, and coefficients that are not clustered."""
