"""Each module here has a Typer `app`, whose commands join `tierline`, or `tierline plan` for a `plan_` module.

All of them load at every start, so each imports its role or planner inside the command.
"""
