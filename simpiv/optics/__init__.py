"""Projection, refraction and camera mappings."""
