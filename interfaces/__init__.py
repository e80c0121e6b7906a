"""Nipype interfaces: one thin wrapper a stage."""
