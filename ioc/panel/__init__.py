"""The operator panel: one layout, drawn by PyDM and written out for Phoebus."""
