"""Models from GPyTorch, and from BoTorch, which builds on it."""
