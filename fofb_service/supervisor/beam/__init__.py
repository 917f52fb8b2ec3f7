"""What is learnt from the beam: measurements, TUNE and LOCATE."""
