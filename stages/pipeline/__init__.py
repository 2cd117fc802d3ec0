"""The receiver's graph: its messages, its timing and the stages that pass the one by the other."""
