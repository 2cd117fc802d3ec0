"""Why nothing decoded, and what more a recording holds."""
