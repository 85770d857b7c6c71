"""The subcommands of `srs`."""
