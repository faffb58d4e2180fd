"""A user's own flow, from a CFD solution to the even grid that the simulation samples."""

from simpiv.io.flows.read import read_flow

__all__ = ["read_flow"]
