"""Drives the rounds of a study over a transport, and turns the sums into results and a report."""
