"""Nipype workflows: they only wire interfaces together."""
