"""Models inside the user's own mixed-integer program: palm proves planes, and the host searches."""
