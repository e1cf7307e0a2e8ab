"""The compiler's set-up, and the vector type that the hot loops are written in."""
