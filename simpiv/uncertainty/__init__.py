"""Statistics on arrays, measured or simulated."""
