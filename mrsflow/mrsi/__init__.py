"""Volumes of spectra: masks, water and lipid removal, maps."""
