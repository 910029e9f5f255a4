"""Temporary AWS credentials, for the agent and the daemons.

`providers` loads botocore, which takes 20 MiB, so it is imported only once keys turn out not to be static.
"""
