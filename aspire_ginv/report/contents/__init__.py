"""What goes into a result and its report, worked out from a finished embedding."""
