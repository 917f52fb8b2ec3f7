"""Reads every named PV with its metadata, then closes the loop: pyepics|p4p PREFIX NAME..."""

import json
import sys

library, prefix, *names = sys.argv[1:]
if library == "pyepics":
    import epicscorelibs.path.pyepics  # noqa: F401

    # isort: split
    import epics

    def read(name):
        pv = epics.get_pv(prefix + name, connect=True, timeout=60)
        meta = pv.get_with_metadata(with_ctrlvars=True, use_monitor=False, timeout=60)
        assert meta["value"] is not None and meta["timestamp"] > 0 and meta["severity"] in range(4)
        return [meta.get("units") or "", list(meta.get("enum_strs") or [])]

    def put(name, value):
        epics.caput(prefix + name, value, wait=True, timeout=60)
        return epics.caget(prefix + "MESSAGE", as_string=True, use_monitor=False)
else:
    from p4p.client.thread import Context, RemoteError

    context = Context("pva")

    def read(name):
        raw = context.get(prefix + name, timeout=60).raw
        assert raw["timeStamp.secondsPastEpoch"] > 0 and raw["display.description"]
        return [raw["display.units"], raw.get("value.choices") or []]

    def put(name, value):
        try:
            context.put(prefix + name, value, wait=True, timeout=60)
        except RemoteError as error:
            return f"refused: {error}"
        return str(context.get(prefix + "MESSAGE").raw["value"])


metadata = {name: read(name) for name in names}
steps = [("Y:MU", -1), ("Y:MU", 2), ("Y:COMPUTE", 1), ("Y:LOAD", 1), ("Y:LOOP", "Closed")]
print(json.dumps({"metadata": metadata, "outcomes": [put(*step) for step in steps]}))
