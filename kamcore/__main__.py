"""The start of the `kamcore` command."""

import os
import signal


def main() -> None:
    # Before the slow imports, so that Ctrl-C shows no traceback. Nothing is ever half written.
    signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    from kamcore.running import cli

    cli.main()


if __name__ == "__main__":
    main()
