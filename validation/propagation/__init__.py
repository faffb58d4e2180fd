"""Checks of uncertainty propagation against Sciacchitano and Wieneke (2016)."""
