"""From images to vectors. Nothing here sees the truth."""
