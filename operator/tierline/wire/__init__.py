"""What the daemons share: their configuration, their calls to one another and their start-up."""
