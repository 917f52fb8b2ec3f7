"""The `fofb` command."""

import sys

from .process_settings import single_threaded_blas


def main() -> int:
    single_threaded_blas()
    from .cli.fofb import main as run

    return run()


if __name__ == "__main__":
    sys.exit(main())
