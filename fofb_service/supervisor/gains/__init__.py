"""From what operators type to the gains that run: COMPUTE, LOAD, going back, and the reload."""
