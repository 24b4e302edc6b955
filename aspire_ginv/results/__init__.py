"""What the commands make: the pipeline joined to the files and pictures."""
