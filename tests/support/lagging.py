"""Lets one daemon's configuration fall behind, as when its watch breaks or it restarts from a stale Secret."""


class Feeds:
    """Make it before the roles start. Each then reads the stack's configuration by way of a link of its own."""

    def __init__(self, stack, roles):
        self._source, self._paths = stack.config_file, {}
        for number, role in enumerate(roles):
            self._paths[role] = path = stack.config_file.with_name(f"config-{number}.json")
            role.command[role.command.index("--config") + 1] = str(path)
        self.catch_up()

    def hold(self, role, text=None):
        """It keeps the configuration as it is now, or is given an earlier one."""
        draft = self._paths[role].with_suffix(".draft")
        draft.write_text(text or self._source.read_text())
        draft.replace(self._paths[role])

    def catch_up(self):
        for path in self._paths.values():
            if not path.is_symlink():
                (draft := path.with_suffix(".draft")).symlink_to(self._source)
                draft.replace(path)
