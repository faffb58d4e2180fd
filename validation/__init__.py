"""Checks against physics and papers, too long for the tests."""
