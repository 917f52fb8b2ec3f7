"""This package reads recordings of BPMs and correctors over time."""
