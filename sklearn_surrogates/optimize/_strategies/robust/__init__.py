"""Design under scatter."""
