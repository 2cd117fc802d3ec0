"""The other processes of a run, here or on other hosts: starting them, watching them and replacing them."""
