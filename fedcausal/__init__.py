"""Causal inference across hospitals that may not share patient rows."""
