"""From point sets, or data under a group of the user's own, to invariant distances."""
