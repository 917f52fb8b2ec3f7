"""`python -m tools.demo_shift` plays a shift of about a minute, archives it, and reports on it."""
