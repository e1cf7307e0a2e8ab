"""Proves a result again with only the rules of `palm.checker`, and writes that proof to a file."""
