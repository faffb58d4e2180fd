"""From a setup to images and their truth."""
