"""Access to Kubernetes for the operator, the scheduler and the command line."""
