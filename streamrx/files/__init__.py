"""Reading users' documents within bounds, and writing files without harm to any."""
