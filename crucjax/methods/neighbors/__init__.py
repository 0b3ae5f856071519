"""Methods that pool each group with the groups nearest to it."""
