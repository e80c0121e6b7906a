"""Spin physics, basis sets and synthetic data."""
