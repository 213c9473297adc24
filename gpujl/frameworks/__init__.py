"""A map as an operation of a framework that traces or defers its work."""
