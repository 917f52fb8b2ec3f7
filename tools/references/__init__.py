"""This package writes the manual's generated reference. Each module makes one page."""
