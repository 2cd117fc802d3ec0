"""The turbo receiver: its decode chain, its links, and the stages that use them by the schedule."""
