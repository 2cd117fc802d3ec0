"""This machine: its cores, its compiled kernels and the child processes that it runs."""
