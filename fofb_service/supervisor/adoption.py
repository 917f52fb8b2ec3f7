"""Keeps a plane in step with what its DSP really runs, across restarts of either."""

import time
from contextlib import suppress

import numpy as np

from ..dsp import Status
from ..errors import FofbError
from .keeper import Keeper, StoreError
from .plane import PlaneSupervisor

RETRY_S = 2.0


class Adoption:
    def __init__(self, plane: PlaneSupervisor, keeper: Keeper) -> None:
        self._plane, self._keeper = plane, keeper
        self._seen: tuple[int, int] | None = None
        self._boot: int | None = None
        self._retry_at = 0.0
        self._generation = keeper.store.generation
        self.fault: str | None = None
        """What is amiss with the gains that run, or that should."""

    async def step(self) -> str | None:
        """Act on any change since the last call. Returns news for the operators, if any."""
        plane, status = self._plane, self._plane.link.status
        settled = status is None or self._seen == (status.boot, status.crc)
        fresh_store = self._generation != self._keeper.store.generation
        if (settled and not fresh_store) or time.monotonic() < self._retry_at:
            return None
        async with plane.turn:
            try:
                if fresh_store:
                    await plane.remember()
                    self._generation = self._keeper.store.generation
                return await self._follow(plane.link.online()[1])
            except FofbError as error:
                self._retry_at = time.monotonic() + RETRY_S
                if status and status.gains_id is None:
                    self.fault = f"the DSP has no gains, and its last ones cannot go back: {error}"
                return None

    async def _follow(self, status: Status) -> str | None:
        plane, news = self._plane, None
        if status.boot != self._boot:
            port, _ = plane.link.online()
            if self._boot is None or status.gains_id:
                plane.setpoints_ua = port.setpoints_ua
            else:
                port.setpoints_ua = plane.setpoints_ua
            self._boot = status.boot
        if status.gains_id is None:
            news = await self._give_back()
            _, status = plane.link.online()
        self.fault, bank = None, plane.link.bank
        if bank and not np.array_equal(bank.reference_nm, plane.reference_nm):
            plane.reference_nm = bank.reference_nm
            with suppress(StoreError):
                await plane.save_reference(bank.reference_nm)
        if status.gains_id:
            await self._identify(status.gains_id)
        if gains := plane.running.gains if plane.running else bank and bank.gains:
            ring = plane.running.ring if plane.running else plane.view.ring
            await plane.view.follow(ring, gains.selection)
        self._seen = status.boot, status.crc
        return news

    async def _give_back(self) -> str | None:
        plane = self._plane
        if bank := plane.link.last_bank:  # needs no store, so it works on a full disk
            gains_id = bank.gains.id
            await plane.send(bank.gains)
        elif loads := await self._keeper.call(lambda store: store.loads(plane.plane, 1)):
            gains_id = loads[0].id
            await plane.reinstall(gains_id, "", "DSP restart")
        else:
            return None
        return f"the DSP restarted: it has gain set {gains_id} back, and the loop is open"

    async def _identify(self, gains_id: str) -> None:
        plane = self._plane
        try:
            known = await self._keeper.call(lambda store: store.confirm_load(plane.plane, gains_id))
        except StoreError:
            known = True  # it cannot be confirmed now, but it may still be readable
        if known and not plane.running:
            with suppress(FofbError):
                plane.loaded = await self._keeper.call(lambda s: s.entry(plane.plane, gains_id))
        if not plane.running:
            self.fault = f"the DSP runs gain set {gains_id}, which the store does not know"
        elif plane.link.bank is None:
            self.fault = "the window's copy of the running gains is damaged: LOAD to renew it"
