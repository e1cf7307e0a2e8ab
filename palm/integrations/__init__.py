"""palm in the place of other libraries' optimisers. Each module needs its library installed."""
