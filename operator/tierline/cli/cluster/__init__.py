"""What the commands that look at a cluster gather, and how they show it."""
