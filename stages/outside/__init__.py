"""One frame's work in plain fields and words: for a program that is an actor, and for test vectors."""
