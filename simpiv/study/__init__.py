"""Studies that join simulated images, vectors and statistics."""
