"""What every other folder needs from the machine: threads, caches, progress bars, a quiet ASPIRE."""
