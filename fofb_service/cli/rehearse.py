"""`fofb rehearse`: has the running emulator play a fault."""

from pydantic import ValidationError

from ..errors import FofbError
from ..rehearsal import Request, ask
from .common import Arguments


def rehearse(arguments: Arguments) -> None:
    """Make the emulator that is running on this host play a fault now.

    The IOC is not told, and learns of the fault only through the beam. `fofb rehearse end` ends
    every fault that this command has started.
    """
    options = {key: getattr(arguments, key) for key in ("plane", "device", "um", "hz", "seconds")}
    try:
        request = Request(name=arguments.fault, **options)
    except ValidationError as error:
        first = error.errors()[0]
        raise FofbError(f"--{first['loc'][0]}: {first['msg'].lower()}") from None
    print(ask(request, arguments.port))
