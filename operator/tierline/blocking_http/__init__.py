"""HTTP/1.1 on blocking sockets, for the agent and the mount. What may be sent twice is for each of them to say."""
