import asyncio
import gzip
import threading
from contextlib import closing

import pytest
from rings import ROOT

from fofb_service.store import AsyncStore, AuditEntry, Store, StoreError


def put(address, ok, value="1", name="Y:MU"):
    return AuditEntry(0.0, "user", "host", address, name, value, ok, "outcome")


def test_a_flood_of_writes_pushes_out_only_its_own_kind(tmp_path):
    released = ROOT / "tests" / "formats" / "v1" / "fofb.sqlite.gz"
    (tmp_path / "fofb.sqlite").write_bytes(gzip.decompress(released.read_bytes()))
    kept = Store(tmp_path, read_only=True).audit(-1)
    store, others = Store(tmp_path), [put("192.0.2.1", True), put("192.0.2.2", False)]
    store.add_audit(others)
    sizes = []
    for _ in range(4):
        store.add_audit([put("192.0.2.1", False)] * 2500)
        store.add_audit([put("192.0.2.1", True, "0" * 999, "Y:REF")] * 2500)
        sizes.append(store.path.stat().st_size)
    trail = store.audit(-1)
    assert trail[: len(kept) + 2] == kept + others and len(trail) == len(kept) + 2 + 2 * 2000
    assert sizes[-1] < 1.02 * sizes[1]
    store.add_audit([put(f"192.0.2.{n % 250}", False) for n in range(30_000)])
    assert len(store.audit(-1)) == len(kept) + 1 + 20_000


async def test_a_disk_that_stalls_is_a_refusal_and_loses_no_entry(tmp_path):
    with closing(AsyncStore(tmp_path, deadline_s=0.2)) as store:
        disk = threading.Event()
        stalled = asyncio.ensure_future(store.call(lambda _: disk.wait()))
        await asyncio.sleep(0)
        for call in (store.call(lambda s: s.put("late", "1")), stalled):
            with pytest.raises(StoreError, match="does not answer"):
                await call
        store.audit(put("192.0.2.1", False, "9" * 50_000))
        assert "does not answer" in store.fault
        disk.set()
        while store.fault:
            await store.check()
    assert Store(tmp_path).get("late") is None
    assert Store(tmp_path).audit(9) == [put("192.0.2.1", False, "9" * 200)]
