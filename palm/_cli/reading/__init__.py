"""From a command's file and flags to a `Study`, and a plan for its search."""
