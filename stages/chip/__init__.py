"""A modelled chip: when its units would do the work that the actors have done, and whether it keeps up."""
