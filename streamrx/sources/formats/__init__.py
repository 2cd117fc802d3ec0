"""Binary files of samples, one module a container."""
