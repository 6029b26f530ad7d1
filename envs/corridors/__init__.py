"""Two corridors, seen as images."""
