"""Simulated inputs with a known truth."""
