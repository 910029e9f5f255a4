"""Plans and starts prefetches and warm-ups."""
