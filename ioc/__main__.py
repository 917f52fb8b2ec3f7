"""The `fofb-ioc` command."""

import sys

from fofb_service.threads import single_threaded_blas


def main() -> int:
    single_threaded_blas()
    from .cli import main as run

    return run()


if __name__ == "__main__":
    sys.exit(main())
