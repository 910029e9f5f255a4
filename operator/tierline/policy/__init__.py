"""Pure decisions, shared by the daemons, the simulators and the what-if commands."""
