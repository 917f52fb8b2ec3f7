"""The EPICS side: one PV table, the servers, and the site files generated from the table."""
