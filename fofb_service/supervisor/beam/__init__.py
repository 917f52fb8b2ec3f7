"""Learns from the beam, by measurements, TUNE and LOCATE."""
