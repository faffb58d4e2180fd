"""The setup model, units, random streams and errors."""
