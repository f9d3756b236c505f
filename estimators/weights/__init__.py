"""Weights that give one set of rows the case mix of another."""
