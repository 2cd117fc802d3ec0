"""The turbo receiver: its decode chain, its messages, and the stages that pass them by the schedule."""
