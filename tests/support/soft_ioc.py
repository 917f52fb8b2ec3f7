"""EPICS Base's soft IOC, over both protocols, with the records in this file: DATABASE."""

import signal
import sys

from epicscorelibs import ioc

ioc.start_ioc(sys.argv[1], extra_dbd_load=ioc.pva_dbd_load, extra_dso_load=ioc.pva_dso_load)
signal.pause()
