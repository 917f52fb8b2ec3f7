"""Loads the working directory's substitutions in EPICS Base, and lists its records as JSON."""

import ctypes
import json
import os
from pathlib import Path

from epicscorelibs import ioc, path

base = ioc.dbCore
assert not ioc.dbLoadDatabase(b"base.dbd", os.fsencode(Path(path.base_path) / "dbd"), None)
assert not ioc.registerRecordDeviceDriver(ioc.pdbbase)
assert not base.dbLoadTemplate(b"fofb.substitutions", None)

base.dbAllocEntry.restype = ctypes.c_void_p
for name in ("dbGetRecordName", "dbGetRecordTypeName", "dbGetString"):
    getattr(base, name).restype = ctypes.c_char_p
entry, records = ctypes.c_void_p(base.dbAllocEntry(ioc.pdbbase)), {}
no_type = base.dbFirstRecordType(entry)
while not no_type:
    no_record = base.dbFirstRecord(entry)
    while not no_record:
        fields = {"RTYP": base.dbGetRecordTypeName(entry).decode()}
        for field in ("DESC", "EGU", "NELM", "FTVL"):
            if not base.dbFindField(entry, field.encode()):
                fields[field] = base.dbGetString(entry).decode()
        records[base.dbGetRecordName(entry).decode()] = fields
        no_record = base.dbNextRecord(entry)
    no_type = base.dbNextRecordType(entry)
print(json.dumps(records))
