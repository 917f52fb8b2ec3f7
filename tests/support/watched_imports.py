"""`fofb-ioc`, which prints how many threads run whenever a finder leaves `sys.meta_path`."""

import sys
import threading


class WatchedFinders(list):
    def remove(self, finder):
        print(f"threads as a finder left: {threading.active_count()}", flush=True)
        super().remove(finder)


sys.meta_path = WatchedFinders(sys.meta_path)

from ioc.__main__ import main  # noqa: E402

sys.exit(main())
