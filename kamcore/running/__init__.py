"""The config, the stages' folders, locks and logs, and the `kamcore` command."""
