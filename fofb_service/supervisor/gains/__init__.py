"""Takes operators' settings to running gains: COMPUTE, LOAD, ROLLBACK, RESTORE and the reload."""
