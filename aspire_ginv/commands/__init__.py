"""What each command does: the embedding joined to the files and pictures."""
