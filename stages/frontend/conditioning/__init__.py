"""What is done to raw samples before anything is looked for in them."""
