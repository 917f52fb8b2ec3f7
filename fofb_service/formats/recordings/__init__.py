"""Records of BPMs and correctors over time."""
