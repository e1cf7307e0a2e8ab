"""The public functions: each checks its arguments and hands on."""
