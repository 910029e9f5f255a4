"""`tierline serve`: every role of a namespace in one process, with no Kubernetes."""
