"""The arithmetic of quadratics over boxes, in which all bounds are added and compared."""
