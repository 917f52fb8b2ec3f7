"""The `fofb-ioc` command."""

import sys

from fofb_service.process_settings import return_large_arrays, single_threaded_blas


def main() -> int:
    single_threaded_blas()
    return_large_arrays()
    import caproto

    try:
        caproto.get_environment_variables()
    except caproto.CaprotoError as error:  # importing its clients would raise this too
        print(f"fofb-ioc: {error}", file=sys.stderr)
        return 2
    from .cli import main as run

    return run()


if __name__ == "__main__":
    sys.exit(main())
