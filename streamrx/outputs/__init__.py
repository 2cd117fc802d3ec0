"""Where decoded frames go."""
