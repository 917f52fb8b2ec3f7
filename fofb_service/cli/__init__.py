"""The `fofb` command, and what it shares with `fofb-ioc`."""
