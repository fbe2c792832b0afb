"""The ``mlsis`` command. Heavy libraries load inside the commands, so that help is instant."""

from typing import NoReturn


def main() -> NoReturn:
    from .entry import main

    main()
