"""The mecbo simulator. Its interface is the `mecbo-sim` command."""
