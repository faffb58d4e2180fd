"""Commented setup files."""
