"""What the runs of an estimate show, each kind of finding in a file or folder of its own."""
