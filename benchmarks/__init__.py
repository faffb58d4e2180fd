"""Speed and accuracy beside other PIV programs."""
