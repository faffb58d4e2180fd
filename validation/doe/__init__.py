"""Designed experiments: the F test's false alarms, and the designs of Adatrao et al."""
