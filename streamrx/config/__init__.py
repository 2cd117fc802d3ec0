"""Everything that a user can set. Nothing here loads numpy until it must, so that `--help` is quick."""
