"""The product's version, and the version of the messages that sites and the coordinator exchange."""

__version__ = "0.1.0"

WIRE_VERSION = 1
