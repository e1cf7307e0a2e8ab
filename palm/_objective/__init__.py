"""An expression flattened into parts that evaluate quickly, with gradients and rounding errors."""
