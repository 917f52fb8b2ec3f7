"""The running loop: its commands, its reference, its trips, and the slow feedback beside it."""
