"""The setup: everything that describes an experiment."""

from simpiv.core.setup.model import Setup

__all__ = ["Setup"]
