"""The settings with which simulated images look like recorded ones."""
