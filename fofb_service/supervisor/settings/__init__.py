"""Holds the settings that operators have typed for one plane, and the files that they name."""
